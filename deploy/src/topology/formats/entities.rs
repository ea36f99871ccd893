//! The character entities in GML's strings, such as `&amp;`, `&#252;` and `&uuml;`.

use std::borrow::Cow;

/// The names of the characters from U+00A0 to U+00FF, in order.
const LATIN_1: &str = "nbsp iexcl cent pound curren yen brvbar sect uml copy ordf laquo not shy \
    reg macr deg plusmn sup2 sup3 acute micro para middot cedil sup1 ordm raquo frac14 frac12 \
    frac34 iquest Agrave Aacute Acirc Atilde Auml Aring AElig Ccedil Egrave Eacute Ecirc Euml \
    Igrave Iacute Icirc Iuml ETH Ntilde Ograve Oacute Ocirc Otilde Ouml times Oslash Ugrave Uacute \
    Ucirc Uuml Yacute THORN szlig agrave aacute acirc atilde auml aring aelig ccedil egrave eacute \
    ecirc euml igrave iacute icirc iuml eth ntilde ograve oacute ocirc otilde ouml divide oslash \
    ugrave uacute ucirc uuml yacute thorn yuml";

/// An ampersand that starts no entity stays, since many files do not escape theirs.
pub(super) fn decode(text: &str) -> Cow<'_, str> {
    let Some((start, rest)) = text.split_once('&') else { return text.into() };
    let mut decoded = start.to_owned();
    for piece in rest.split('&') {
        let entity = piece.split_once(';').and_then(|(name, rest)| Some((character(name)?, rest)));
        let (character, rest) = entity.unwrap_or(('&', piece));
        decoded.push(character);
        decoded.push_str(rest);
    }
    decoded.into()
}

fn character(name: &str) -> Option<char> {
    match name {
        "amp" => Some('&'),
        "apos" => Some('\''),
        "gt" => Some('>'),
        "lt" => Some('<'),
        "quot" => Some('"'),
        _ if let Some(digits) = name.strip_prefix("#x") => {
            char::from_u32(u32::from_str_radix(digits, 16).ok()?)
        }
        _ if let Some(digits) = name.strip_prefix('#') => char::from_u32(digits.parse().ok()?),
        _ => {
            LATIN_1.split(' ').zip('\u{a0}'..).find(|&(known, _)| known == name).map(|pair| pair.1)
        }
    }
}
