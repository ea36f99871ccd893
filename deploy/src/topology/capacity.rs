//! Links' rates and losses, as files and scripts write them.

use super::delay::number;
use super::error::excerpt;

/// Below this, brokers' heartbeats alone would fill a link.
const LOWEST_RATE: f64 = 1e3;
const HIGHEST_RATE: f64 = 1e15;

/// TCP hardly gets through beyond this.
const HIGHEST_LOSS: f64 = 0.5;

/// What a link lets through, in each direction. The default has no limit and loses nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Capacity {
    /// Its rate, if it has a limit.
    pub bits_per_second: Option<u64>,
    /// The share of packets that it loses, from 0 to 0.5.
    pub loss: f64,
}

/// What an attribute or a column holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quantity {
    Rate,
    Loss,
}

impl Quantity {
    /// What a name such as `Bandwidth (Mbit/s)` stands for, and the unit of its bare numbers if it gives one.
    pub fn named(name: &str) -> Option<(Self, String)> {
        let is_filler = |letter| matches!(letter, ' ' | '_' | '-' | '(' | ')' | '[' | ']');
        let name = name.replace(is_filler, "");
        let after = |word: &str| {
            name.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word))
        };
        let unit_after = |words: &[&str]| words.iter().find_map(|word| after(word)).map(|it| it.1);
        // The Internet Topology Zoo's name, for bits a second.
        if name.eq_ignore_ascii_case("LinkSpeedRaw") {
            return Some((Self::Rate, "bit".into()));
        }
        if let Some(unit) = unit_after(&["rate", "bandwidth", "capacity"]) {
            return (unit.is_empty() || bits_in(unit).is_some()).then(|| (Self::Rate, unit.into()));
        }
        match unit_after(&["loss", "packetloss"])?.to_lowercase().as_str() {
            "" => Some((Self::Loss, String::new())),
            "%" | "percent" => Some((Self::Loss, "%".into())),
            _ => None,
        }
    }
}

impl Capacity {
    /// Sets the rate or the loss from a value. A bare number has `unit`.
    pub(super) fn read(
        &mut self,
        quantity: Quantity,
        text: &str,
        unit: &str,
    ) -> Result<(), String> {
        let text = format!("{text}{}", if number(text).is_some() { unit } else { "" });
        match quantity {
            Quantity::Rate => self.bits_per_second = parse_rate(&text)?,
            Quantity::Loss => self.loss = parse_loss(&text)?,
        }
        Ok(())
    }

    /// Of two parallel edges, the one with the higher stated rate, or else the first that states anything.
    pub(super) fn or_faster(self, other: Self) -> Self {
        let is_better = other.bits_per_second > self.bits_per_second || self == Self::default();
        if is_better { other } else { self }
    }
}

/// Reads bits a second from a rate such as `10Mbit`, `1.5 Gbit/s` or `100kB/s`. `unlimited` is none.
pub fn parse_rate(text: &str) -> Result<Option<u64>, String> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Ok(None);
    }
    let unit_start = text.rfind(|letter: char| letter.is_ascii_digit()).map_or(0, |last| last + 1);
    let (amount, unit) = text.split_at(unit_start);
    let bits = number(amount).zip(bits_in(unit.trim())).map(|(amount, bits)| amount * bits);
    match bits.filter(|bits| (LOWEST_RATE..=HIGHEST_RATE).contains(bits)) {
        Some(bits) => Ok(Some(bits.round() as u64)),
        None => Err(format!(
            "{:?} is not a rate; give one from 1kbit to 1000Tbit with its unit, such as 50kbit, 10Mbit \
             or 2MB/s, or unlimited",
            excerpt(text)
        )),
    }
}

/// Reads a share from a percentage such as `1%`. A bare number other than 0 could mean two things.
pub fn parse_loss(text: &str) -> Result<f64, String> {
    let percent = match text.strip_suffix('%') {
        Some(amount) => number(amount.trim_end()),
        None => number(text).filter(|&bare| bare == 0.0),
    };
    let share = percent.map(|percent| percent / 100.0);
    share.filter(|share| (0.0..=HIGHEST_LOSS).contains(share)).ok_or_else(|| {
        format!("{:?} is not a loss; give a percentage from 0% to 50%, such as 0.5%", excerpt(text))
    })
}

/// Only `B/s` is bytes, since `BPS` in capitals may be either.
fn bits_in(unit: &str) -> Option<f64> {
    let (factor, rest) = match unit.split_at_checked(1)? {
        ("K", "iB/s") => (1024.0, "B/s"),
        ("M", "iB/s") => (1024.0 * 1024.0, "B/s"),
        ("k" | "K", rest) => (1e3, rest),
        ("m" | "M", rest) => (1e6, rest),
        ("g" | "G", rest) => (1e9, rest),
        ("t" | "T", rest) => (1e12, rest),
        _ => (1.0, unit),
    };
    match (rest, rest.to_lowercase().as_str()) {
        ("B/s", _) => Some(8.0 * factor),
        ("bps" | "b/s", _) | (_, "bit" | "bits" | "bit/s" | "bits/s") => Some(factor),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_need_a_unit_that_can_mean_only_one_thing() {
        let good = [
            ("50kbit", 50_000),
            ("1,5 Gbit/s", 1_500_000_000),
            ("10Mbps", 10_000_000),
            ("100kB/s", 800_000),
            ("1MiB/s", 8 << 20),
            ("1e6bit", 1_000_000),
        ];
        for (text, bits) in good {
            assert_eq!(parse_rate(text), Ok(Some(bits)), "{text}");
        }
        assert_eq!(parse_rate("unlimited"), Ok(None));
        for text in ["10", "10M", "10MB", "10MBps", "0Mbit", "-1Mbit", "Mbit", "", "1é", "1e99bit"]
        {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn losses_are_percentages() {
        assert_eq!(["1%", "0", "50 %"].map(parse_loss), [Ok(0.01), Ok(0.0), Ok(0.5)]);
        for text in ["1", "0.01", "51%", "-1%", "NaN%", "%"] {
            assert!(parse_loss(text).is_err(), "{text}");
        }
    }
}
