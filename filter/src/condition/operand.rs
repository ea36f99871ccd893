//! The things that a filter compares: attributes, constants, and arithmetic and functions on them.

use std::sync::Arc;

use crate::AttributesRef;
use crate::domain::{Point, Text};
use crate::function::{Evaluated, Function, derived, point_of};
use crate::value::Raw;

/// Something that has a value for an item, or has none.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Operand {
    /// It may be [derived].
    Attribute(Text),
    /// Arithmetic or a function on constants that has no result, such as `1 / 0`.
    Undefined,
    Bool(bool),
    Int(i64),
    /// The float's bits, which unlike the float can be ordered and hashed.
    Float(u64),
    String(Text),
    Arithmetic(Arc<Chain>),
    Call(Arc<(Function, Vec<Operand>)>),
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

    fn value(&self, attributes: AttributesRef<'_>) -> Option<Raw<'static>> {
        let mut result = self.first.number(attributes)?;
        for (operator, operand) in &self.steps {
            result = operator.apply(result, operand.number(attributes)?)?;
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
        Self::of(chain.value(AttributesRef::default()))
    }

    /// A call, worked out at once if it reads no attribute.
    pub(crate) fn call(function: Function, arguments: Vec<Self>) -> Self {
        match (function, &arguments[..]) {
            (Function::Unary(function), [Self::Attribute(name)]) => {
                Self::Attribute(derived::name(function, name))
            }
            _ if arguments.iter().all(Self::is_constant) => {
                let result =
                    function.apply(arguments.iter().map(|one| one.value(AttributesRef::default())));
                Self::of(result.as_ref().map(Evaluated::raw))
            }
            _ => Self::Call(Arc::new((function, arguments))),
        }
    }

    fn of(constant: Option<Raw<'_>>) -> Self {
        match constant {
            Some(Raw::Bool(value)) => Self::Bool(value),
            Some(Raw::Int(value)) => Self::Int(value),
            Some(Raw::Float(value)) => Self::Float(value.to_bits()),
            Some(Raw::String(text)) => Self::String(Text::new(text)),
            Some(Raw::List(_)) | None => Self::Undefined,
        }
    }

    pub(crate) fn is_constant(&self) -> bool {
        !matches!(self, Self::Attribute(_) | Self::Arithmetic(_) | Self::Call(_))
    }

    /// The value, if it is the same for every item.
    pub(crate) fn constant(&self) -> Option<Point> {
        self.is_constant().then(|| point_of(&self.value(AttributesRef::default())).owned())
    }

    pub(crate) fn value<'a>(&'a self, attributes: AttributesRef<'a>) -> Option<Evaluated<'a>> {
        Some(Evaluated::Raw(match self {
            Self::Attribute(name) => return derived::read(attributes, name.as_bytes()),
            Self::Undefined => return None,
            Self::Bool(value) => Raw::Bool(*value),
            Self::Int(value) => Raw::Int(*value),
            Self::Float(bits) => Raw::Float(f64::from_bits(*bits)),
            Self::String(text) => Raw::String(text.as_bytes()),
            Self::Arithmetic(chain) => chain.value(attributes)?,
            Self::Call(call) => {
                return call.0.apply(call.1.iter().map(|one| one.value(attributes)));
            }
        }))
    }

    #[inline]
    fn number(&self, attributes: AttributesRef<'_>) -> Option<Raw<'static>> {
        match self.value(attributes)?.raw() {
            Raw::Int(value) => Some(Raw::Int(value)),
            Raw::Float(value) => Some(Raw::Float(value)),
            _ => None,
        }
    }

    /// The operands that it is made of.
    pub(crate) fn parts(&self) -> Vec<&Self> {
        match self {
            Self::Arithmetic(chain) => chain.operands().collect(),
            Self::Call(call) => call.1.iter().collect(),
            _ => Vec::new(),
        }
    }

    /// Visits the attributes that go straight into arithmetic.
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
            Self::Attribute(name) => 1 + name.weight() + derived::cost(name.as_bytes()) / 4,
            Self::String(text) => 1 + text.weight(),
            Self::Call(call) => 4 + call.1.iter().map(Self::weight).sum::<usize>(),
            Self::Arithmetic(chain) => chain.operands().map(Self::weight).sum(),
            _ => 1,
        }
    }
}

/// One of `+ - * / %`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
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
        let result = self.on_floats(left.as_float()?, right.as_float()?);
        result.is_finite().then_some(Raw::Float(result))
    }

    fn on_integers(self, left: i64, right: i64) -> Option<i64> {
        match self {
            Self::Add => left.checked_add(right),
            Self::Subtract => left.checked_sub(right),
            Self::Multiply => left.checked_mul(right),
            Self::Divide => (left.checked_rem(right)? == 0).then(|| left / right),
            Self::Remainder => left.checked_rem(right),
        }
    }

    fn on_floats(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Remainder => left % right,
        }
    }
}
