//! From syntax to a condition, which is where three-valued logic becomes two-valued.
//!
//! Each node of the syntax is compiled to the condition under which it is true or, under a `NOT`,
//! under which it is false. Where the node is unknown, neither holds.

use crate::condition::{
    Circle, Comparison, Condition, Junction, Operand, Pattern, Predicate, TopicFilter, array,
};
use crate::domain::{Point, Span, Text, ValueSet};
use crate::parse::Syntax;

/// The condition under which `syntax` has the truth value `wanted`.
pub(crate) fn compile(syntax: Syntax, wanted: bool) -> Condition {
    let (and, or) =
        if wanted { (Junction::All, Junction::Any) } else { (Junction::Any, Junction::All) };
    match syntax {
        Syntax::Not(inner) => compile(*inner, !wanted),
        Syntax::And(parts) => group(and, parts, wanted),
        Syntax::Or(parts) => group(or, parts, wanted),
        Syntax::Compare(left, comparison, right) => compare(left, comparison, right, wanted),
        Syntax::In(operand, values) => one_of(&operand, values, wanted),
        Syntax::InList(element, list) => in_list(element, list, wanted),
        Syntax::Like(operand, pattern) => like(operand, *pattern, wanted),
        Syntax::Topic(operand, filter) => topic(operand, filter, wanted),
        Syntax::AnyElement(array, inner) => {
            let inner = compile(*inner, true);
            let implied =
                if wanted { array::implied(&array, &inner) } else { Condition::constant(true) };
            Condition::all([implied, Condition::test(Predicate::AnyElement(array, inner), wanted)])
        }
        Syntax::IsNull(operand) => {
            within(&operand, if wanted { Span::ABSENT } else { Span::PRESENT })
        }
    }
}

fn group(junction: Junction, parts: Vec<Syntax>, wanted: bool) -> Condition {
    Condition::join(junction, parts.into_iter().map(|part| compile(part, wanted)).collect())
}

fn compare(left: Operand, comparison: Comparison, right: Operand, wanted: bool) -> Condition {
    match (left.constant(), right.constant()) {
        (Some(Point::Absent), _) | (_, Some(Point::Absent)) => Condition::constant(false),
        (_, Some(constant)) => one_of(&left, comparison.values_against(constant), wanted),
        (Some(_), None) => compare(right, comparison.mirrored(), left, wanted),
        (None, None) => Condition::all([
            within(&left, Span::PRESENT),
            within(&right, Span::PRESENT),
            Condition::test(Predicate::Compare(left, comparison, right), wanted),
        ]),
    }
}

fn in_list(element: Operand, list: Text, wanted: bool) -> Condition {
    let list_values = match wanted {
        _ if array::is_path(list.as_bytes()) => Span::EVERYTHING,
        true => Span::LISTS,
        false => Span::PRESENT,
    };
    Condition::all([
        within(&element, Span::PRESENT),
        Condition::within(&list, list_values),
        Condition::test(
            match element.constant() {
                Some(element) => Predicate::Has { list, values: Span::only(element) },
                None => Predicate::InList { list, element },
            },
            wanted,
        ),
    ])
}

fn like(operand: Operand, pattern: Pattern, wanted: bool) -> Condition {
    if let Some(span) = pattern.as_span() {
        return one_of(&operand, span.into(), wanted);
    }
    // The test alone would do for a match. The prefix is there for covering and the indexes.
    let possible = if wanted { Span::starting_with(pattern.prefix()) } else { Span::PRESENT };
    Condition::all([
        within(&operand, possible),
        Condition::test(Predicate::Like(operand, pattern), wanted),
    ])
}

fn topic(operand: Operand, filter: TopicFilter, wanted: bool) -> Condition {
    let only = |text| Span::only(Point::String(Text::new(text)));
    let prefix = filter.prefix();
    match (filter.rest(), prefix.strip_suffix('/')) {
        ("", _) => return one_of(&operand, only(prefix).into(), wanted),
        ("#", Some(parent)) => {
            return one_of(
                &operand,
                [only(parent), Span::starting_with(prefix)].into_iter().collect(),
                wanted,
            );
        }
        _ => {}
    }
    // The test alone would do for a match. The pattern is there for covering and the indexes.
    let possible =
        match Pattern::new(&filter.as_pattern(), Some('!'), |plain| plain).filter(|_| wanted) {
            Some(pattern) => like(operand.clone(), pattern, true),
            None => within(&operand, Span::PRESENT),
        };
    Condition::all([possible, Condition::test(Predicate::Topic(operand, filter), wanted)])
}

/// For syntax that is true of `values`, unknown of an absent operand and false of the rest.
fn one_of(operand: &Operand, values: ValueSet, wanted: bool) -> Condition {
    if wanted {
        return within(operand, values);
    }
    within(operand, ValueSet::union([&values, &Span::ABSENT.into()].into_iter()).complement())
}

fn within(operand: &Operand, set: impl Into<ValueSet>) -> Condition {
    let set = set.into();
    if let Operand::Attribute(name) = operand {
        return Condition::within(name, set);
    }
    if let Some(constant) = operand.constant() {
        return Condition::constant(set.contains(&constant.view()));
    }
    if let Some(circle) = Circle::of(operand, &set) {
        return circle.into_condition();
    }
    // Arithmetic has a result only if it is fed numbers. Saying so lets the indexes see it.
    let mut terms = Vec::new();
    if !set.allows_absent() {
        operand
            .for_each_attribute(&mut |name| terms.push(Condition::within(name, Span::numbers())));
    }
    terms.push(Condition::test(Predicate::Computed(operand.clone(), set), true));
    Condition::all(terms)
}
