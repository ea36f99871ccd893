//! A relay in front of a broker, which can hold up what passes through it.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// Dropping it breaks its connections.
pub struct Gate {
    pub address: String,
    /// Where connections go. They wait while there is none, and so do their bytes.
    target: watch::Sender<Option<String>>,
    /// Likewise, for the bytes that come back.
    answers: watch::Sender<Option<String>>,
    _task: JoinSet<()>,
}

impl Gate {
    pub async fn shut() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (target, watched) = watch::channel(None);
        let (answers, mut task) = (watch::Sender::new(None), JoinSet::new());
        task.spawn(serve(listener, watched, answers.subscribe()));
        Self { address, target, answers, _task: task }
    }

    pub async fn to(target: &str) -> Self {
        let gate = Self::shut().await;
        gate.open(target);
        gate
    }

    pub fn open(&self, target: &str) {
        self.target.send_replace(Some(target.into()));
        self.answers.send_replace(Some(target.into()));
    }

    /// Lets nothing through, and closes nothing.
    pub fn hold(&self) {
        self.target.send_replace(None);
        self.hold_answers();
    }

    /// Lets nothing back to the callers.
    pub fn hold_answers(&self) {
        self.answers.send_replace(None);
    }
}

type Target = watch::Receiver<Option<String>>;

async fn serve(listener: TcpListener, mut target: Target, answers: Target) {
    let mut pumps = JoinSet::new();
    while let Ok((caller, _)) = listener.accept().await {
        let Some(address) = opened(&mut target).await else { return };
        let Ok(callee) = TcpStream::connect(address).await else { continue };
        [&caller, &callee].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
        let ((from_caller, to_caller), (from_callee, to_callee)) =
            (caller.into_split(), callee.into_split());
        pumps.spawn(pump(from_caller, to_callee, target.clone()));
        pumps.spawn(pump(from_callee, to_caller, answers.clone()));
    }
}

async fn opened(target: &mut Target) -> Option<String> {
    target.wait_for(Option::is_some).await.ok()?.clone()
}

async fn pump(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, mut target: Target) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = from.read(&mut buffer).await;
        opened(&mut target).await?;
        to.write_all(&buffer[..read.ok().filter(|&bytes| bytes > 0)?]).await.ok()?;
    }
}
