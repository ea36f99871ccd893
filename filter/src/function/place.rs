//! Places and circles on a sphere the size of the Earth.

use std::ops::RangeInclusive;

const RADIUS_METRES: f64 = 6_371_008.8;

/// A circle's bounds are drawn this much wider, in radians, so that rounding cannot put any of it outside.
const MARGIN: f64 = 1e-7;

/// A latitude and a longitude, in degrees.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Place {
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
}

impl Place {
    #[inline]
    pub(crate) fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self { latitude, longitude })
    }

    /// By the haversine formula.
    pub(crate) fn metres_to(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let widths = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let whole = haversine(self.latitude - other.latitude)
            + widths * haversine(self.longitude - other.longitude);
        2.0 * RADIUS_METRES * whole.sqrt().min(1.0).asin()
    }

    /// The latitudes of all places within a distance, and their longitudes. Those are two ranges across the date line.
    pub(crate) fn bounds(self, metres: f64) -> (RangeInclusive<f64>, Vec<RangeInclusive<f64>>) {
        let angle = metres.max(0.0) / RADIUS_METRES + MARGIN;
        let (south, north) =
            (self.latitude - angle.to_degrees(), self.latitude + angle.to_degrees());
        let sine = angle.sin() / self.latitude.to_radians().cos();
        let has_pole = south <= -90.0 || north >= 90.0 || sine >= 1.0;
        let (west, east) =
            (self.longitude - sine.asin().to_degrees(), self.longitude + sine.asin().to_degrees());
        let longitudes = match () {
            () if has_pole => vec![-180.0..=180.0],
            () if west <= -180.0 => vec![-180.0..=east, west + 360.0..=180.0],
            () if east >= 180.0 => vec![-180.0..=east - 360.0, west..=180.0],
            () => vec![west..=east],
        };
        (south.max(-90.0)..=north.min(90.0), longitudes)
    }

    /// Whether a circle around another place is sure to lie in one around this place.
    pub(crate) fn encircles(self, metres: f64, (other, other_metres): (Self, f64)) -> bool {
        let farthest =
            (self.metres_to(other) + other_metres).min(RADIUS_METRES * std::f64::consts::PI);
        farthest * (1.0 + MARGIN) + MARGIN * 10.0 < metres
    }
}
