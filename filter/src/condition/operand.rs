//! The things that a filter compares: attributes, constants, and arithmetic on them.

use std::sync::Arc;

use crate::AttributesRef;
use crate::domain::{Point, PointRef, Text};
use crate::value::Raw;

/// Something that has a value for an item, or has none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Operand {
    Attribute(Text),
    /// Arithmetic on constants that has no result, such as `1 / 0`.
    Undefined,
    Bool(bool),
    Int(i64),
    /// The float's bits, which unlike the float can be ordered and hashed.
    Float(u64),
    String(Text),
    Arithmetic(Arc<Chain>),
}

/// Operations of one precedence, applied from the left. Being flat, a long one needs no recursion.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Chain {
    first: Operand,
    steps: Box<[(Operator, Operand)]>,
}

impl Chain {
    fn operands(&self) -> impl Iterator<Item = &Operand> {
        [&self.first].into_iter().chain(self.steps.iter().map(|(_, operand)| operand))
    }

    fn value<'a>(&'a self, attributes: AttributesRef<'a>) -> Option<Raw<'a>> {
        let mut result = self.first.value(attributes)?;
        for (operator, operand) in &self.steps {
            result = operator.apply(result, operand.value(attributes)?)?;
        }
        Some(result)
    }
}

impl Operand {
    /// Arithmetic, worked out at once if it reads no attribute.
    pub(crate) fn arithmetic(first: Self, steps: Vec<(Operator, Self)>) -> Self {
        let chain = Chain { first, steps: steps.into() };
        if !chain.operands().all(Self::is_constant) {
            return Self::Arithmetic(Arc::new(chain));
        }
        match chain.value(AttributesRef::default()) {
            Some(Raw::Int(value)) => Self::Int(value),
            Some(Raw::Float(value)) => Self::Float(value.to_bits()),
            _ => Self::Undefined,
        }
    }

    pub(crate) fn is_constant(&self) -> bool {
        !matches!(self, Self::Attribute(_) | Self::Arithmetic(_))
    }

    /// The value, if it is the same for every item.
    pub(crate) fn constant(&self) -> Option<Point> {
        self.is_constant().then(|| self.point(AttributesRef::default()).owned())
    }

    pub(crate) fn point<'a>(&'a self, attributes: AttributesRef<'a>) -> PointRef<'a> {
        Point::of(self.value(attributes))
    }

    fn value<'a>(&'a self, attributes: AttributesRef<'a>) -> Option<Raw<'a>> {
        match self {
            Self::Attribute(name) => attributes.raw(name.as_bytes()),
            Self::Undefined => None,
            Self::Bool(value) => Some(Raw::Bool(*value)),
            Self::Int(value) => Some(Raw::Int(*value)),
            Self::Float(bits) => Some(Raw::Float(f64::from_bits(*bits))),
            Self::String(text) => Some(Raw::String(text.as_bytes())),
            Self::Arithmetic(chain) => chain.value(attributes),
        }
    }

    pub(crate) fn for_each_attribute(&self, visit: &mut impl FnMut(&Text)) {
        match self {
            Self::Attribute(name) => visit(name),
            Self::Arithmetic(chain) => {
                chain.operands().for_each(|operand| operand.for_each_attribute(visit));
            }
            _ => {}
        }
    }

    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Attribute(text) | Self::String(text) => 1 + text.weight(),
            Self::Arithmetic(chain) => chain.operands().map(Self::weight).sum(),
            _ => 1,
        }
    }
}

/// One of `+ - * /`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
}

impl Operator {
    /// An integer if both sides are and the exact result is one, and otherwise a float. `None` if a
    /// side is not a number or the result is not finite.
    fn apply(self, left: Raw<'_>, right: Raw<'_>) -> Option<Raw<'static>> {
        if let (Raw::Int(left), Raw::Int(right)) = (left, right)
            && let Some(exact) = self.on_integers(left, right)
        {
            return Some(Raw::Int(exact));
        }
        let result = self.on_floats(as_float(left)?, as_float(right)?);
        result.is_finite().then_some(Raw::Float(result))
    }

    fn on_integers(self, left: i64, right: i64) -> Option<i64> {
        match self {
            Self::Add => left.checked_add(right),
            Self::Subtract => left.checked_sub(right),
            Self::Multiply => left.checked_mul(right),
            Self::Divide => (left.checked_rem(right)? == 0).then(|| left / right),
        }
    }

    fn on_floats(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
        }
    }
}

fn as_float(value: Raw<'_>) -> Option<f64> {
    match value {
        Raw::Int(value) => Some(value as f64),
        Raw::Float(value) => Some(value),
        _ => None,
    }
}
