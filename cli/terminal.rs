//! Output for a terminal. Control characters in text from users and brokers are escaped.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};
use unicode_width::UnicodeWidthStr;

/// Writes a line to standard error.
pub fn note(message: impl Display) {
    let message = message.to_string();
    let lines: String = message.lines().map(|line| format!("{}\n", Escaped(line))).collect();
    // With standard error gone there is nowhere to say so.
    let _ = io::stderr().write_all(lines.as_bytes());
}

/// Text with its control characters spelled out.
pub struct Escaped<'a>(pub &'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match is_terminal_control(character) {
            true => write!(formatter, "{}", character.escape_default()),
            false => formatter.write_char(character),
        })
    }
}

/// Whether a character is a control, or changes the direction of text.
pub fn is_terminal_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A number with its noun: `1 item`, `2 items`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

/// Writes rows with their columns lined up.
pub fn table<const N: usize>(out: &mut impl Write, rows: &[[String; N]]) -> io::Result<()> {
    let rows: Vec<_> =
        rows.iter().map(|row| row.each_ref().map(|cell| Escaped(cell).to_string())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    for row in rows {
        let padded = |(cell, width): (&String, usize)| {
            format!("{cell}{}  ", " ".repeat(width - cell.width()))
        };
        writeln!(out, "{}", row.iter().zip(widths).map(padded).collect::<String>().trim_end())?;
    }
    Ok(())
}

/// A bar on standard error, if that is a terminal.
pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {percent}%  {elapsed} so far, {eta} left");
    let bar = ProgressBar::new(length).with_style(style.expect("the template is valid"));
    bar.tick();
    bar
}

/// A spinner that turns into a bar of bytes once there is progress. It is cleared when it is dropped.
pub struct TransferBar(ProgressBar);

impl TransferBar {
    pub fn new(message: &'static str) -> Self {
        Self(spinner(message))
    }

    /// A function to call with the bytes that are done, and those that there are in all.
    pub fn updater(&self) -> impl FnMut(u64, u64) + Send + use<> {
        const TEMPLATE: &str =
            "{bar:30} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";
        let bar = self.0.clone();
        move |done, all| {
            bar.set_position(done);
            if bar.length().is_none() {
                bar.set_length(all);
                bar.set_style(
                    ProgressStyle::with_template(TEMPLATE).expect("the template is valid"),
                );
                // What an earlier run has done must not count toward the rate.
                bar.reset_eta();
            }
        }
    }
}

impl Drop for TransferBar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// A spinner on standard error, if that is a terminal. It is cleared when it is dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    let spinner = ProgressBar::new_spinner().with_message(message);
    spinner.enable_steady_tick(std::time::Duration::from_millis(120));
    spinner
}
