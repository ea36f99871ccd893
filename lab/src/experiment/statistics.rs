//! A mean, and its 95% confidence interval by Student's t.

/// The 97.5th percentile of t, for 1 to 5 degrees of freedom.
const FEW: [f64; 5] = [12.7062, 4.3027, 3.1824, 2.7764, 2.5706];

/// The 97.5th percentile of the normal distribution.
const Z: f64 = 1.959_964;

#[derive(Clone, Copy, Debug)]
pub(super) struct Estimate {
    pub count: usize,
    pub mean: f64,
    /// Half the interval's width. One value gives none.
    pub margin: Option<f64>,
}

impl Estimate {
    pub fn of(values: &[f64]) -> Option<Self> {
        let (count, freedom) = (values.len(), values.len().checked_sub(1)?);
        let mean = values.iter().sum::<f64>() / count as f64;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let margin =
            (freedom > 0).then(|| t(freedom) * (squares / (freedom * count) as f64).sqrt());
        Some(Self { count, mean, margin })
    }
}

/// Beyond the table, Fisher's expansion about the normal is good to three decimals.
fn t(freedom: usize) -> f64 {
    let (z2, n) = (Z * Z, freedom as f64);
    let terms = [
        (z2 + 1.0) / 4.0,
        ((5.0 * z2 + 16.0) * z2 + 3.0) / 96.0,
        (((3.0 * z2 + 19.0) * z2 + 17.0) * z2 - 15.0) / 384.0,
        ((((79.0 * z2 + 776.0) * z2 + 1482.0) * z2 - 1920.0) * z2 - 945.0) / 92160.0,
    ];
    let expansion = Z * (1.0 + terms.iter().rev().fold(0.0, |sum, term| (sum + term) / n));
    FEW.get(freedom - 1).copied().unwrap_or(expansion)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn t_agrees_with_the_tables() {
        for (freedom, expected) in
            [(1, 12.706), (4, 2.776), (6, 2.447), (9, 2.262), (30, 2.042), (1000, 1.962)]
        {
            assert!((t(freedom) - expected).abs() < 0.001, "{freedom}: {}", t(freedom));
        }
    }

    #[test]
    fn an_interval_needs_two_values() {
        assert!(Estimate::of(&[]).is_none());
        assert_eq!(Estimate::of(&[3.0]).unwrap().margin, None);
        let Estimate { mean, margin, .. } = Estimate::of(&[1.0, 2.0, 3.0, 4.0, 5.0]).unwrap();
        assert!(mean == 3.0 && (margin.unwrap() - 1.963).abs() < 0.001);
    }
}
