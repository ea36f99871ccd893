//! A number for each broker, in fixed-width chunks that the compiler can vectorise.

pub(crate) const WIDTH: usize = 8;

/// One value for each broker. The last chunk is padded with zeros.
#[derive(Clone)]
pub(crate) struct BrokerVector(pub Box<[[f32; WIDTH]]>);

impl BrokerVector {
    pub fn new(values: impl ExactSizeIterator<Item = f32>) -> Self {
        let mut chunks = vec![[0.0; WIDTH]; values.len().div_ceil(WIDTH)];
        chunks.as_flattened_mut().iter_mut().zip(values).for_each(|(lane, value)| *lane = value);
        Self(chunks.into())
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
