//! Faults planted in a run about apps, to show that each of its rules can fail.

use eddy_protocol::frame::groups::ToHome;
use eddy_protocol::frame::{AnyFrame, AppPeer, Extension, FromApp, FromClient, Request, ToApp};
use eddy_protocol::{Frame, Timestamp};

use super::actors::Role;
use super::run;
use crate::world::Node;

/// Rewrites a frame on its way to a node.
pub type Fault = fn(&mut AnyFrame, Node);

fn from_app(frame: &mut AnyFrame) -> Option<&mut FromApp> {
    if let AnyFrame::Extension(Extension::FromApp(frame)) = frame { Some(frame) } else { None }
}

fn to_app(frame: &mut AnyFrame) -> Option<&mut ToApp> {
    if let AnyFrame::Extension(Extension::ToApp(frame)) = frame { Some(frame) } else { None }
}

/// Each with the feature whose rule must find it.
const FAULTS: [(&str, Fault); 8] = [
    ("outbox", |frame, _| {
        if let AnyFrame::Base(Frame::FromClient(FromClient::Publish { items, .. })) = frame
            && items.first().is_some_and(|item| item.id.sequence == 50)
        {
            let mut changed = eddy_protocol::BatchBuilder::default();
            items.iter().for_each(|(item, _)| {
                changed.push(&eddy_protocol::ItemRef {
                    attributes: eddy_client::Attributes::new().view(),
                    ..item
                })
            });
            *items = changed.finish();
        }
    }),
    ("set_filter", |frame, _| {
        if let Some(ToApp::Switched(_, cut)) = to_app(frame) {
            cut.iter_mut().for_each(|(_, position)| *position = position.plus(500));
        }
    }),
    ("last values", |frame, to| {
        if let (AnyFrame::Base(Frame::Request(Request::Respond(_, responses))), Node::Client(_)) =
            (frame, to)
        {
            responses.items.split_off_after(1);
        }
    }),
    ("retract", |frame, _| {
        if let AnyFrame::Extension(Extension::AppPeer(frame)) = frame
            && let AppPeer::Retractions(all, _) = &mut **frame
        {
            all.iter_mut().for_each(|retraction| retraction.filter = "kind = 'None'".into());
        } else if let Some(FromApp::Command(_, eddy_protocol::frame::Command::Retract(filter))) =
            from_app(frame)
        {
            *filter = "kind = 'Secret' AND x > 0".into();
        }
    }),
    ("group", |frame, _| {
        if let Some(FromApp::Member(_, ToHome::Report(_, report))) = from_app(frame) {
            report.done.extend(report.retried.drain(..).map(|(number, ..)| number));
        }
    }),
    ("deadline", |frame, to| {
        if let Some(ToApp::Clock(time)) =
            to_app(frame).filter(|_| to == Node::Client(Role::Office as usize))
        {
            *time = Timestamp(time.0 + 60_000_000);
        }
    }),
    ("call", |frame, _| {
        if let Some(FromApp::Call(_, attributes)) = from_app(frame) {
            attributes.clear();
        }
    }),
    ("will", |frame, _| {
        if let Some(FromApp::Identify(_, will)) = from_app(frame) {
            *will = None;
        }
    }),
];

#[test]
fn each_rule_for_apps_finds_its_planted_fault() {
    for (feature, fault) in FAULTS {
        let is_found =
            |seed| run(seed, fault, None).iter().any(|breach| breach.what.starts_with(feature));
        assert!((0..20).any(is_found), "{feature}");
    }
}

#[test]
fn the_promises_for_apps_hold() {
    // In the last two, a new member joins a restarted broker that is cut off, so that the group gets a second home.
    let broken = (0..30)
        .chain([5487, 6969])
        .map(|seed| (seed, super::check(seed, None)))
        .filter(|(_, breaches)| !breaches.is_empty());
    let broken =
        Vec::from_iter(broken.map(|(seed, breaches)| format!("{seed}: {}", breaches[0].what)));
    assert!(broken.is_empty(), "{broken:#?}");
}
