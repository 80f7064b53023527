//! The key that `--key` names. The tool lacks its type, so keys are compared as they are printed.

use serde_json::{Value, json};

use super::json::Stored;
use crate::codec::Encoded;

/// Each form that the argument may stand for.
pub(super) struct WantedKey(Vec<Value>);

impl WantedKey {
    pub fn new(text: &str) -> Self {
        Self(match serde_json::from_str(text) {
            Ok(quoted @ Value::String(_)) => vec![quoted],
            // `17` may be a number or a string, and a large number is printed as an object.
            Ok(other) => vec![other, json!(text), json!({ "$int": text })],
            Err(_) => vec![json!(text)],
        })
    }

    pub fn matches(&self, key: Encoded<'_>) -> bool {
        serde_json::to_value(Stored(key)).is_ok_and(|key| self.0.contains(&key))
    }
}
