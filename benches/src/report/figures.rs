//! Medians with their spread, and numbers as people read them.

use std::fmt;

use crate::harness::{Latencies, PERCENTILES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figure {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Figure {
    /// Summarises samples, of which there is at least one.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = samples.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, min: sorted[0], max: sorted[last] }
    }

    /// Divides round by round, so that what slowed both sides of a round cancels.
    pub fn of_ratios(dividends: &[f64], divisors: &[f64]) -> Self {
        Self::of(dividends.iter().zip(divisors).map(|(dividend, divisor)| dividend / divisor))
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&rounded(self.median))?;
        if self.max > self.min && self.median > 0.0 {
            write!(f, " ±{:.0}%", 50.0 * (self.max - self.min) / self.median)?;
        }
        Ok(())
    }
}

/// About three significant digits, and all those before the point.
pub fn rounded(number: f64) -> String {
    match number {
        0.0 => "0".to_owned(),
        100.0.. => grouped(number.round() as u64),
        10.0.. => format!("{number:.1}"),
        1.0.. => format!("{number:.2}"),
        _ => format!("{number:.3}"),
    }
}

/// Names the cells that [`percentiles`] makes.
pub const PERCENTILES_HEADING: &str = "p50 / p99 / p99.9, µs";

/// A dash stands for a percentile that has too few samples.
pub fn percentiles(latencies: &Latencies) -> String {
    PERCENTILES.map(|(_, at)| latencies.micros_at(at).map_or("–".to_owned(), rounded)).join(" / ")
}

/// With commas between the thousands.
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_the_median_with_half_the_range() {
        assert_eq!(Figure::of([1100.0, 900.0, 1000.0]).to_string(), "1,000 ±10%");
        assert_eq!(Figure::of([4.0, 1.0, 2.0, 3.0]).median, 2.5);
        assert_eq!(Figure::of([7.0]).to_string(), "7.00");
    }

    #[test]
    fn a_ratio_pairs_the_rounds() {
        assert_eq!(Figure::of_ratios(&[2.0, 3.0, 20.0], &[1.0, 6.0, 10.0]).median, 2.0);
    }
}
