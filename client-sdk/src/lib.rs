//! The client SDK for Eddy, an overlay of brokers that routes items by their content.
//!
//! ```no_run
//! use eddy_client::{Event, Item};
//!
//! # async fn example() -> eddy_client::Result<()> {
//! let client = eddy_client::connect("127.0.0.1:7440").await?;
//! let mut quakes = client.subscribe("mag >= 4.5").await?;
//!
//! client.publish(Item::new().with("mag", 5.1).body("off Crete")).await?;
//! client.flush().await?;
//!
//! while let Some(event) = quakes.next().await {
//!     match event {
//!         Event::Item(quake) => println!("{:?}", quake.attributes()),
//!         Event::Gap(gap) => eprintln!("items may be missing: {gap}"),
//!     }
//! }
//! # Ok(()) }
//! ```
//!
//! Start at [`Client`]. It needs a tokio runtime, on which it spawns one task, and another for an outbox.

mod admin;
mod backup;
mod builder;
mod call;
mod client;
mod connection;
mod connection_event;
mod convert;
mod dedup;
mod delivery;
mod error;
mod event;
mod files;
mod group;
mod group_admin;
mod hints;
mod into_filter;
mod item;
mod json;
#[doc(hidden)]
pub mod machine;
mod outbox;
mod page_cursor;
#[doc(hidden)]
pub mod relay;
mod request;
mod shared;
mod store;
mod subscription;
#[doc(hidden)]
pub mod tail;
#[doc(hidden)]
pub mod time;
mod token;
mod transport;
mod watch;

pub use admin::Retracted;
pub use backup::Backup;
pub use builder::{Builder, connect, resume};
pub use client::Client;
pub use connection_event::ConnectionEvent;
pub use delivery::Delivery;
pub use eddy_filter::{
    Attr, Attributes, AttributesRef, Cast, Filter, Hints, ParseError, Value, attr, distance,
    published,
};
pub use eddy_protocol::frame::{Close, CloseCode, Incomplete, Loss, Order, Reach, Source};
pub use eddy_protocol::transport::{Authority, TlsError};
pub use eddy_protocol::{ItemError, ItemId, status};
pub use error::{Error, Result};
pub use event::{Event, Gap};
pub use files::{Download, FileInfo, FileList, Put};
pub use group::{Job, Jobs, JoinGroup};
pub use into_filter::IntoFilter;
pub use item::Item;
pub use page_cursor::PageCursor;
pub use request::{Answer, Request, Responses};
pub use store::Store;
pub use subscription::{Subscribe, Subscription};
pub use token::Token;
pub use watch::ConnectionEvents;
