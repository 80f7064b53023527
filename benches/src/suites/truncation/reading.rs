//! One figure that a case's process hands back.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Unit {
    Bytes,
    Mebibytes,
    Milliseconds,
    PerSecond,
    Count,
    Times,
}

impl Unit {
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Bytes => " bytes",
            Self::Mebibytes => " MiB",
            Self::Milliseconds => " ms",
            Self::PerSecond => " a second",
            Self::Count => " in all",
            Self::Times => " times",
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reading {
    pub label: String,
    pub value: f64,
    pub unit: Unit,
    /// The most that meets its target.
    pub bound: Option<f64>,
}

impl Reading {
    pub fn new(label: impl Into<String>, value: f64, unit: Unit) -> Self {
        Self { label: label.into(), value, unit, bound: None }
    }

    pub fn at_most(self, bound: f64) -> Self {
        Self { bound: Some(bound), ..self }
    }
}
