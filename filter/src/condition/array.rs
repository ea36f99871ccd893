//! Looking into arrays. Those that are not lists have been [flattened](crate::flatten) to names such as `lines.0.sku`.
//!
//! A *path* is such a name with wildcards for indexes, as in `lines.*.sku`. Its wildcard is a byte that UTF-8 never has,
//! so no attribute's name is a path.

use super::{Condition, Predicate};
use crate::domain::Text;
use crate::function::derived;
use crate::value::Raw;
use crate::{AttributesRef, varint};

const WILDCARD: u8 = 0xfe;

/// The name by which the condition of an `ANY` reads an element that is no object.
pub(crate) const ELEMENT: &[u8] = b"$";

/// Reads a path. `None` unless each `*` is a whole part between dots.
pub(crate) fn path(text: &str) -> Option<Text> {
    let bytes = Vec::from_iter(text.bytes().map(|byte| if byte == b'*' { WILDCARD } else { byte }));
    text.split('.')
        .all(|part| part == "*" || !part.is_empty() && !part.contains('*'))
        .then(|| Text::new(bytes))
}

#[inline]
pub(crate) fn is_path(name: &[u8]) -> bool {
    name.contains(&WILDCARD)
}

/// What comes before a path's first wildcard, and whether there is one.
pub(crate) fn start_of(path: &[u8]) -> (&[u8], bool) {
    path.iter()
        .position(|&byte| byte == WILDCARD)
        .map_or((path, false), |at| (&path[..at.saturating_sub(1)], true))
}

/// Whether any element of the attribute `list` passes a test. If `list` is a path with `*`, each value at that path is tried,
/// and so is each element of those that are lists.
#[inline]
pub(crate) fn any_value<'a>(
    attributes: AttributesRef<'a>,
    list: &[u8],
    mut test: impl FnMut(Raw<'a>) -> bool,
) -> bool {
    if !is_path(list) {
        let Some(Raw::List(mut elements)) = attributes.raw(list) else { return false };
        return elements.any(test);
    }
    // The last wildcard may stand for the places in a list.
    let whole_list = list.strip_suffix(&[b'.', WILDCARD]);
    attributes.entries().any(|(name, value)| match value {
        Raw::List(mut elements) if fits(list, name) => test(value) || elements.any(&mut test),
        Raw::List(mut elements) => {
            whole_list.is_some_and(|path| fits(path, name)) && elements.any(&mut test)
        }
        _ => fits(list, name) && test(value),
    })
}

fn fits(path: &[u8], name: &[u8]) -> bool {
    let (mut wanted, mut parts) = (parts(path), parts(name));
    wanted.all(|wanted| {
        parts.next().is_some_and(|part| part == wanted || wanted == [WILDCARD] && is_index(part))
    }) && parts.next().is_none()
}

fn parts(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    name.split(|&byte| byte == b'.')
}

fn is_index(part: &[u8]) -> bool {
    !part.is_empty() && part.iter().all(u8::is_ascii_digit)
}

/// A name or a path without its indexes and wildcards, if it has any. An index of items files values under this too.
#[inline]
pub(crate) fn without_indexes(name: &[u8]) -> Option<Vec<u8>> {
    let is_left_out = |part: &&[u8]| is_index(part) || *part == [WILDCARD];
    (name.contains(&b'.') && parts(name).any(|part| is_left_out(&part)))
        .then(|| Vec::from_iter(parts(name).filter(|part| !is_left_out(part))).join(&b'.'))
}

/// Whether any one element of an array meets a condition, which reads that element's own fields.
pub(super) fn any_element(
    attributes: AttributesRef<'_>,
    array: &[u8],
    condition: &Condition,
) -> bool {
    let mut encoded = Vec::new();
    let mut meets = |fields: &[(&[u8], &[u8], Raw<'_>)]| {
        encoded.clear();
        for (_, name, value) in fields {
            varint::put_slice(&mut encoded, name);
            value.to_value().encode(&mut encoded);
        }
        let mut element = AttributesRef::from_bytes(&encoded);
        element.published = attributes.published;
        condition.holds(element)
    };
    let mut fields = Vec::from_iter(attributes.entries().filter_map(|(name, value)| {
        let mut rest =
            name.strip_prefix(array)?.strip_prefix(b".")?.splitn(2, |&byte| byte == b'.');
        Some((rest.next().filter(|index| is_index(index))?, rest.next().unwrap_or(ELEMENT), value))
    }));
    fields.sort_by_key(|&(index, ..)| index);
    fields.chunk_by(|left, right| left.0 == right.0).any(&mut meets)
        || any_value(attributes, array, |element| meets(&[(b"", ELEMENT, element)]))
}

/// A weaker condition than `ANY(array, condition)`, made of the list tests that the indexes can look up.
pub(crate) fn implied(array: &Text, condition: &Condition) -> Condition {
    match condition {
        Condition::Within(name, set)
            if !set.allows_absent() && !derived::is_derived(name.as_bytes()) =>
        {
            let field = if name.as_bytes() == ELEMENT {
                Vec::new()
            } else {
                [b".", name.as_bytes()].concat()
            };
            let list = Text::new([array.as_bytes(), &[b'.', WILDCARD], &field].concat());
            Condition::test(Predicate::Has { list, values: set.hull() }, true)
        }
        Condition::All(parts) => Condition::all(parts.iter().map(|part| implied(array, part))),
        Condition::Any(parts) => Condition::any(parts.iter().map(|part| implied(array, part))),
        _ => Condition::constant(true),
    }
}
