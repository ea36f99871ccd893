//! Any bytes, through the decoder and then into a broker from one of its clients.
#![no_main]

use std::time::Duration;

use bytes::BytesMut;
use eddy_broker::Settings;
use eddy_broker::core::{Action, Core};
use eddy_protocol::frame::{Hello, Role};
use eddy_protocol::{Codec, Frame, Moment, Now, Secret, Timestamp};
use tokio_util::codec::{Decoder, Encoder};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let frames = decode(bytes, usize::MAX);
    assert_eq!(encode(&decode(bytes, 3)), encode(&frames));
    assert_eq!(encode(&decode(&encode(&frames), usize::MAX)), encode(&frames));
    serve(frames);
});

/// The frames before the first error, with the bytes arriving `step` at a time.
fn decode(bytes: &[u8], step: usize) -> Vec<Frame> {
    let (mut codec, mut input, mut frames) = (Codec::WIDEST, BytesMut::new(), Vec::new());
    for chunk in bytes.chunks(step) {
        input.extend_from_slice(chunk);
        loop {
            match codec.decode(&mut input) {
                Ok(Some(frame)) => frames.push(frame),
                Ok(None) => break,
                Err(_) => return frames,
            }
        }
    }
    frames
}

fn encode(frames: &[Frame]) -> BytesMut {
    let (mut codec, mut out) = (Codec::WIDEST, BytesMut::new());
    frames.iter().for_each(|frame| codec.encode(frame, &mut out).expect("it fits"));
    out
}

/// Each hello begins a connection. The broker has a user, so that no caller can be a peer.
fn serve(frames: Vec<Frame>) {
    let token = eddy_protocol::AccessToken::new("fuzz");
    let rights = "publish = true\nreceive = true\nstatus = true";
    let user = format!("[[users]]\nname = 'a'\ntoken_hash = '{}'\n{rights}", token.hash());
    let mut settings = Settings::default();
    settings.apply_toml(&user).expect("that is a valid user");
    let mut now = Now { moment: Moment::default(), wall: Timestamp(1 << 50) };
    let mut core = Core::new(settings, 0, now);

    let role = Role::Client { secret: Secret([0xaa; 32]) };
    let first = Hello::new(role, Duration::from_secs(30), 1 << 20);
    let mut connection = core.accept(now, String::new());
    for mut frame in [first.into()].into_iter().chain(frames) {
        if let Frame::Hello(hello) = &mut frame {
            hello.token = token.clone();
            connection = core.accept(now, String::new());
        }
        core.handle_frame(now, connection, frame);
        now = now + Duration::from_millis(150);
        run(&mut core, now);
    }
    run(&mut core, now + Duration::from_secs(100));
}

fn run(core: &mut Core, now: Now) {
    core.handle_timeout(now);
    while let Some(action) = core.poll_action() {
        if let Action::Transmit(connection) = action {
            encode(&Vec::from_iter(std::iter::from_fn(|| core.poll_transmit(now, connection))));
        }
    }
}
