//! Why a value could not be encoded or decoded, and where in it.

use std::fmt;

use serde::{de, ser};

use crate::Limit;

/// Boxed, so that the results which serde passes up at every field stay small.
#[derive(Debug)]
pub(crate) struct Failure(Box<Details>);

#[derive(Debug)]
struct Details {
    message: String,
    limit: Option<Limit>,
    /// Innermost first.
    path: Vec<Step>,
    /// Where the innermost item that failed to decode starts.
    offset: Option<usize>,
}

#[derive(Debug)]
enum Step {
    Field(String),
    Index(usize),
}

impl Failure {
    #[cold]
    pub fn new(message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self(Box::new(Details { message, limit: None, path: Vec::new(), offset: None }))
    }

    #[cold]
    pub(super) fn over(limit: Limit) -> Self {
        let mut failure = Self::new(format_args!("over the limit of {limit}"));
        failure.0.limit = Some(limit);
        failure
    }

    #[cold]
    pub(super) fn malformed() -> Self {
        Self::new("the stored bytes are not well formed")
    }

    #[cold]
    pub(super) fn unread_parts() -> Self {
        Self::new("the stored value has more parts than the type")
    }

    /// The limit that was passed, if that is the cause.
    pub fn limit(&self) -> Option<Limit> {
        self.0.limit
    }

    /// The message without its place. Serde's own are all that tells their kinds apart.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub(super) fn offset(&self) -> usize {
        self.0.offset.unwrap_or(0)
    }

    #[cold]
    pub(super) fn at_offset(mut self, offset: usize) -> Self {
        self.0.offset.get_or_insert(offset);
        self
    }

    #[cold]
    pub(super) fn in_field(mut self, name: &str) -> Self {
        self.0.path.push(Step::Field(name.to_owned()));
        self
    }

    #[cold]
    pub(super) fn in_element(mut self, index: usize) -> Self {
        self.0.path.push(Step::Index(index));
        self
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.path.is_empty() {
            f.write_str("in `")?;
            for (depth, step) in self.0.path.iter().rev().enumerate() {
                match step {
                    Step::Field(name) if depth == 0 => f.write_str(name)?,
                    Step::Field(name) => write!(f, ".{name}")?,
                    Step::Index(index) => write!(f, "[{index}]")?,
                }
            }
            f.write_str("`: ")?;
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Failure {}

impl ser::Error for Failure {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl de::Error for Failure {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(message)
    }

    fn invalid_type(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::new(format_args!("invalid type: {}, expected {expected}", without_data(found)))
    }

    fn invalid_value(found: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::new(format_args!("invalid value: {}, expected {expected}", without_data(found)))
    }
}

/// Messages end up in logs, and keys can be secrets.
fn without_data(found: de::Unexpected<'_>) -> de::Unexpected<'_> {
    use de::Unexpected::{Char, Float, Other, Signed, Str, Unsigned};
    match found {
        Unsigned(_) | Signed(_) => Other("integer"),
        Float(_) => Other("float"),
        Char(_) | Str(_) => Other("string"),
        other => other,
    }
}
