//! A figure for each broker, laid out so that the compiler works on several at once.

pub(crate) const WIDTH: usize = 8;

/// Padded with zeros.
#[derive(Clone)]
pub(crate) struct Lanes(pub Box<[[f32; WIDTH]]>);

impl Lanes {
    pub fn new(figures: impl ExactSizeIterator<Item = f32>) -> Self {
        let mut lanes = vec![[0.0; WIDTH]; figures.len().div_ceil(WIDTH)];
        lanes.as_flattened_mut().iter_mut().zip(figures).for_each(|(lane, figure)| *lane = figure);
        Self(lanes.into())
    }

    #[inline]
    pub fn flat(&self) -> &[f32] {
        self.0.as_flattened()
    }

    #[inline]
    pub fn flat_mut(&mut self) -> &mut [f32] {
        self.0.as_flattened_mut()
    }
}

/// Quicker than `f32::min`, which must look out for NaN.
#[inline]
pub(crate) fn least(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}
