//! Watches one decoding for any step that could treat another value of the same shape differently.
//!
//! Derived code and serde's own care only for the shape. Buffering, `try_from`, `deserialize_with`,
//! an ignored field and a visitor of the user's may care for anything. Only the names of the types
//! tell these apart. Those are no stable interface, but a name that is not recognised just means
//! that every value is checked.

use std::any::type_name;
use std::time::SystemTime;

use crate::Timestamp;

/// Whose visitors give back every value that their types write.
const FAITHFUL: [&str; 5] =
    ["serde::de::impls::", "serde_core::de::impls::", BYTES, "uuid::", "rust_decimal::"];
const BYTES: &str = "serde_bytes::";

/// These decode as their contents do.
const WRAPPERS: [&str; 3] = ["alloc::boxed::Box<", "alloc::sync::Arc<", REGISTER];
const REGISTER: &str = concat!(env!("CARGO_CRATE_NAME"), "::types::register::RegisterState<");
const COUNTER: &str = concat!(env!("CARGO_CRATE_NAME"), "::types::counter::CounterState");

#[derive(Default)]
pub(crate) struct Audit {
    /// The type that was asked for last, until a visitor has come for it.
    expected: Option<&'static str>,
    pub depends_on_contents: bool,
    /// Whether it met a struct or enum, which may have fields that are never stored.
    pub may_skip_fields: bool,
    /// The types of the keys of the maps and sets that it met.
    key_types: Vec<&'static str>,
}

impl Audit {
    #[cold]
    pub fn expect(&mut self, name: &'static str) {
        self.expected = Some(name);
    }

    #[cold]
    pub fn expect_contents_of(&mut self, option: &'static str) {
        self.expected = contents(option, "core::option::Option<");
        self.depends_on_contents |= self.expected.is_none();
    }

    /// Notes a visitor, and the type that it gives.
    #[cold]
    pub fn admit(&mut self, visitor: &str, gives: &'static str) {
        self.key_types.extend(key_type(gives));
        let is_faithful = is_derived(visitor)
            || FAITHFUL.iter().any(|path| visitor.trim_start_matches('<').starts_with(path));
        let is_converted = self.expected.take().is_some_and(|expected| {
            // `#[serde(with = "serde_bytes")]` is too common to pay for.
            let is_bytes = visitor.starts_with(BYTES) && expected.contains("::__DeserializeWith");
            !is_bytes && !is_made_of(expected, gives)
        });
        self.may_skip_fields |= is_derived(visitor);
        self.depends_on_contents |= !is_faithful || is_converted;
    }

    /// Two keys of a map or set may differ only in a field that is skipped, and come back as one.
    #[cold]
    pub fn note_fields_of(&mut self, gives: &str) {
        self.depends_on_contents |= self.key_types.iter().any(|key| key.contains(gives));
    }
}

pub(super) fn is_derived(visitor: &str) -> bool {
    visitor.contains("::deserialize::__Visitor")
        || visitor.contains("::deserialize::__FieldVisitor")
}

/// Whether a value of type `expected` is made from a `given` by no code of the user's.
fn is_made_of(expected: &str, given: &str) -> bool {
    if let Some(inner) = WRAPPERS.iter().find_map(|wrapper| contents(expected, wrapper)) {
        return is_made_of(inner, given);
    }
    let is_unsized = expected == "str" || expected.starts_with('[');
    let is_known =
        [COUNTER, type_name::<Timestamp>(), type_name::<SystemTime>()].contains(&expected);
    expected == given || is_unsized || is_known
}

fn contents<'a>(name: &'a str, wrapper: &str) -> Option<&'a str> {
    name.strip_prefix(wrapper)?.strip_suffix('>')
}

/// The first parameter of one of std's maps or sets.
fn key_type(name: &str) -> Option<&str> {
    let (collection, parameters) = name.split_once('<')?;
    let mut depth = 0;
    let end = parameters.find(|character| {
        depth += i32::from("<([".contains(character)) - i32::from(">)]".contains(character));
        depth < 0 || (depth == 0 && character == ',')
    })?;
    (collection.ends_with("Map") || collection.ends_with("Set")).then(|| &parameters[..end])
}
