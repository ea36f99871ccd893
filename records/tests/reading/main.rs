//! Reading records through the public interface, from files and streams that the tests generate.

mod bad_records;
mod choices;
mod csv_layout;
mod csv_rows;
mod csv_types;
mod encodings;
mod formats;
mod json;
mod limits;
mod live;
mod properties;
mod public_data;
mod support;
