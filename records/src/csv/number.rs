//! Which cells are numbers, and their values.

use std::net::Ipv4Addr;

use eddy_filter::Value;

use crate::options::DecimalMark;

/// What groups thousands under either decimal mark: three widths of space, and Swiss apostrophes.
const GROUP_MARKS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];
/// With a plus and this many digits, an integer is a telephone number.
const TELEPHONE_DIGITS: usize = 8;

/// The number in a cell. There is none where a number would lose something: the zeros of `00501`,
/// the plus of a telephone number, the last digits of an integer beyond 64 bits.
pub(super) fn parse(cell: &str, mark: DecimalMark) -> Option<Value> {
    let unsigned = cell.strip_prefix(['-', '+', '−']).unwrap_or(cell);
    let (whole, rest) = split_digits(unsigned);
    if whole.len() > 1 && whole.starts_with('0') {
        return None;
    }
    if rest.is_empty() && cell.starts_with('+') && whole.len() >= TELEPHONE_DIGITS {
        return None;
    }
    let after_groups = skip_groups(whole, rest, mark);
    let (fraction, exponent) =
        after_groups.strip_prefix(mark.as_char()).map_or(("", after_groups), split_digits);
    if (whole.is_empty() && fraction.is_empty()) || !is_exponent_or_empty(exponent) {
        return None;
    }
    let is_integer = after_groups.is_empty();
    let is_grouped = after_groups.len() < rest.len();
    if is_grouped && (cell.parse::<Ipv4Addr>().is_ok() || (is_integer && cell.starts_with('+'))) {
        return None;
    }
    if is_grouped || cell.starts_with('−') || (mark == DecimalMark::Comma && !is_integer) {
        convert(&normalize_number(cell, mark), is_integer)
    } else {
        convert(cell, is_integer)
    }
}

/// Whether a cell is a number under either decimal mark.
pub(super) fn is_number(cell: &str) -> bool {
    [DecimalMark::Point, DecimalMark::Comma].into_iter().any(|mark| parse(cell, mark).is_some())
}

/// Whether a number is as likely a code, unless it stands among others: `0E8`, `555 123 456`.
pub(super) fn may_be_code(number: &str) -> bool {
    let is_zero_power = matches!(number.as_bytes(), [b'0', b'E' | b'e', b'0'..=b'9', ..]);
    is_zero_power || (number.contains(' ') && !number.contains(['.', ',']))
}

/// Whether a cell is digits that are kept as text on purpose, such as `00501`.
pub(super) fn is_padded_code(cell: &str) -> bool {
    cell.starts_with('0') && cell.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether a cell is a number with something added: `$12`, `45%`, `3 kg`, `(0.5)`, `0.5-`.
pub(super) fn is_decorated(cell: &str) -> bool {
    const LONGEST_UNIT_CHARACTERS: usize = 4;
    let is_unit = |word: &str| {
        word.chars().count() <= LONGEST_UNIT_CHARACTERS && !word.contains(char::is_numeric)
    };
    let without_unit = match cell.rsplit_once([' ', '\u{a0}']) {
        Some((amount, unit)) if is_unit(unit) => amount,
        _ => cell,
    };
    is_number(without_unit.trim_matches(|character| "$€£¥₹%°()<>~- \u{a0}".contains(character)))
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

/// What follows any groups of three digits with which `rest` continues the digits in `first`.
fn skip_groups<'a>(first: &str, mut rest: &'a str, mark: DecimalMark) -> &'a str {
    let is_group_mark = |next: &char| *next == mark.other().as_char() || GROUP_MARKS.contains(next);
    if (1..=3).contains(&first.len())
        && first != "0"
        && let Some(group_mark) = rest.chars().next().filter(is_group_mark)
    {
        while let Some((group, after)) = rest.strip_prefix(group_mark).map(split_digits)
            && group.len() == 3
        {
            rest = after;
        }
    }
    rest
}

fn is_exponent_or_empty(text: &str) -> bool {
    let Some(signed) = text.strip_prefix(['e', 'E']) else { return text.is_empty() };
    let (digits, rest) = split_digits(signed.strip_prefix(['+', '-']).unwrap_or(signed));
    !digits.is_empty() && rest.is_empty()
}

/// A number as Rust writes it.
fn normalize_number(number: &str, mark: DecimalMark) -> String {
    let normalize_one = |character| match character {
        '−' => Some('-'),
        '0'..='9' | '-' | '+' | 'e' | 'E' => Some(character),
        _ => (character == mark.as_char()).then_some('.'),
    };
    number.chars().filter_map(normalize_one).collect()
}

fn convert(number: &str, is_integer: bool) -> Option<Value> {
    if is_integer {
        number.parse().ok().map(Value::Int)
    } else {
        number.parse().ok().filter(|float: &f64| float.is_finite()).map(Value::Float)
    }
}
