//! `DISTANCE(lat, lon, 47.3, 8.5) < 500`: a circle, which covering and the indexes look into.

use super::{Condition, Operand, Predicate};
use crate::AttributesRef;
use crate::domain::{Point, Span, Text, ValueSet};
use crate::function::place::Place;
use crate::function::{Function, derived};

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Circle {
    /// The attributes with the item's latitude and longitude.
    pub(crate) names: [Text; 2],
    /// The centre's latitude and longitude, as bits, since floats cannot be ordered and hashed.
    centre: [u64; 2],
    /// The least distance that is outside.
    end: Point,
}

impl Circle {
    /// The circle that a comparison describes, if it is a `DISTANCE` from a fixed point with an upper bound.
    pub(crate) fn of(operand: &Operand, set: &ValueSet) -> Option<Self> {
        use Operand::Attribute;
        let Operand::Call(call) = operand else { return None };
        let (
            Function::Distance,
            [Attribute(latitude), Attribute(longitude), north, east]
            | [north, east, Attribute(latitude), Attribute(longitude)],
        ) = (call.0, &call.1[..])
        else {
            return None;
        };
        let centre = Place::new(north.constant()?.as_float()?, east.constant()?.as_float()?)?;
        let distances = Span { start: Point::float(0.0), ..Span::numbers() };
        let ValueSet::One(Span { start, end }) =
            ValueSet::intersection([set, &distances.clone().into()].into_iter())
        else {
            return None;
        };
        (!set.allows_absent() && start == distances.start && end != distances.end).then(|| Self {
            names: [latitude.clone(), longitude.clone()],
            centre: [centre.latitude, centre.longitude].map(f64::to_bits),
            end,
        })
    }

    pub(crate) fn in_term(term: &Condition) -> Option<&Self> {
        let Condition::Test(predicate, true) = term else { return None };
        if let Predicate::Circle(circle) = &**predicate { Some(circle) } else { None }
    }

    pub(crate) fn centre(&self) -> Place {
        let [latitude, longitude] = self.centre.map(f64::from_bits);
        Place { latitude, longitude }
    }

    pub(crate) fn metres(&self) -> f64 {
        self.end.as_float().unwrap_or(f64::MAX)
    }

    /// The test itself, and the ranges of latitude and longitude that follow from it.
    pub(crate) fn into_condition(self) -> Condition {
        let (latitudes, longitudes) = self.centre().bounds(self.metres());
        let span = |range: std::ops::RangeInclusive<f64>| Span {
            start: Point::float(*range.start()),
            end: Point::float(*range.end()).next(),
        };
        Condition::all([
            Condition::within(&self.names[0], span(latitudes)),
            Condition::within(
                &self.names[1],
                ValueSet::from_iter(longitudes.into_iter().map(span)),
            ),
            Condition::test(Predicate::Circle(self), true),
        ])
    }

    pub(super) fn holds(&self, attributes: AttributesRef<'_>) -> bool {
        let degrees = |name: &Text| derived::read(attributes, name.as_bytes())?.raw().as_float();
        let place = || Place::new(degrees(&self.names[0])?, degrees(&self.names[1])?);
        place()
            .is_some_and(|place| self.end.is_after(&Point::float(place.metres_to(self.centre()))))
    }

    pub(crate) fn encloses(&self, other: &Self) -> bool {
        self.names == other.names
            && (self.centre == other.centre && self.end >= other.end
                || self.centre().encircles(self.metres(), (other.centre(), other.metres())))
    }
}
