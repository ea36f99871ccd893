//! Reads CSV, JSON, JSON Lines and GeoJSON records as Eddy attributes.
//!
//! Input is streamed in bounded memory, and a live pipe yields each record as it arrives. The
//! encoding, the format, the delimiter and the types of columns are worked out from the input.
//! A guess that could be wrong raises a [`Warning`], and [`Options`] overrules it.
//!
//! ```
//! use eddy_filter::Attributes;
//! use eddy_records::{Options, Records};
//!
//! let file = "place;mag;zip\r\nCrete;4,5;00501\r\n";
//! let mut records = Records::from_reader(file.as_bytes(), &Options::default())?;
//!
//! let record = records.next().unwrap()?;
//! let expected = Attributes::new().with("place", "Crete").with("mag", 4.5).with("zip", "00501");
//! assert_eq!((record.line, record.attributes), (2, expected));
//! # Ok::<(), eddy_records::Error>(())
//! ```

mod builder;
mod choices;
mod csv;
mod detect;
mod error;
mod format;
mod json;
mod message;
mod options;
mod pairs;
mod record;
mod records;
mod text;
mod warning;

pub use choices::Choices;
pub use error::{Error, ErrorKind};
pub use format::Format;
pub use json::read_object;
pub use options::{DecimalMark, Delimiter, Options};
pub use pairs::read_pairs;
pub use record::Record;
pub use records::Records;
pub use text::{decode_text, decode_text_with_warnings};
pub use warning::{Warning, WarningKind};
