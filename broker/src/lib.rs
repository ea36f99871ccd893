//! Eddy's broker: a [`core`] without I/O, and the tokio [`Server`] that drives it.
//!
//! ```
//! use eddy_broker::{Server, Settings};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut settings = Settings::default();
//! settings.set("listen", "127.0.0.1:0")?;
//! let server = Server::bind(settings).await?;
//! println!("listening on {}", server.address());
//! # let shutdown = async {};
//! server.run(shutdown).await;
//! # Ok(())
//! # }
//! ```

pub mod core;
mod server;
pub mod settings;
pub mod storage;

pub use server::{Answered, Handle, Listener, ReloadError, Server, StartError, Unanswered};
pub use settings::{Settings, SettingsError};
