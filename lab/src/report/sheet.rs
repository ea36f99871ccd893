//! A CSV file that is safe to open in a spreadsheet.

use std::borrow::Cow;

pub(crate) struct Sheet(csv::Writer<Vec<u8>>);

impl Sheet {
    pub fn new<'a>(header: impl IntoIterator<Item = &'a str>) -> Self {
        let mut sheet = Self(csv::Writer::from_writer(Vec::new()));
        sheet.row(header);
        sheet
    }

    pub fn row<T: AsRef<str>>(&mut self, cells: impl IntoIterator<Item = T>) {
        for cell in cells {
            self.0
                .write_field(escape_formula(cell.as_ref()).as_bytes())
                .expect("memory does not fail");
        }
        self.0.write_record(None::<&[u8]>).expect("every row is as long as the header");
    }

    pub fn finish(self) -> Vec<u8> {
        self.0.into_inner().expect("memory does not fail")
    }
}

/// A number in full, or nothing.
pub(crate) fn cell(value: Option<f64>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
fn escape_formula(cell: &str) -> Cow<'_, str> {
    let is_number = cell.parse().is_ok_and(f64::is_finite);
    match cell.trim_start().starts_with(['=', '+', '-', '@']) && !is_number {
        true => format!("'{cell}").into(),
        false => cell.into(),
    }
}
