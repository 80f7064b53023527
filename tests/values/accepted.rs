//! Unusual values that can read back, and that the check at commit must therefore let through.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_bytes::ByteBuf;
use serde_json::value::RawValue;

use crate::forms::{Floats, Form, Packed, Tagged, Unordered, Untagged};
use crate::support::{STORES, commit, open, rows};
use crate::trial::{PLACES, Tables, assert_read_back};

/// Each form alone, and inside the enums that serde decodes through a buffer.
fn also_buffered(forms: impl IntoIterator<Item = Form>) -> Vec<Form> {
    let wrap = |form: Form| {
        let tagged = Form::tagged(Tagged::Holds { inner: form.clone() });
        [tagged, Form::untagged(Untagged::Holds { inner: form.clone() }), form]
    };
    forms.into_iter().flat_map(wrap).collect()
}

#[test]
fn integers_of_128_bits_are_accepted() {
    let edge = 1 << 64;
    let pairs = [(0, -1), (edge - 1, -(1 << 64)), (edge, -(1 << 64) - 1), (u128::MAX, i128::MIN)];
    assert_read_back(&PLACES, &pairs.map(|(unsigned, signed)| Form::Wide(unsigned, signed)));
}

#[test]
fn any_map_key_is_accepted_even_inside_a_tagged_enum() {
    let keys = [Form::Bare, Form::Integers(1, -1), Form::List(vec![Form::text("a")])];
    let maps = [
        Form::Map(BTreeMap::new()),
        Form::Map(keys.map(|key| (key, Form::Bare)).into()),
        Form::ByNumber([(-1, Form::Bare), (7, Form::text("7"))].into()),
    ];
    assert_read_back(&PLACES, &also_buffered(maps));
}

#[test]
fn every_kind_of_float_keeps_its_bits() {
    let mut rng = Rng::with_seed(1);
    // Zero, the least subnormal, 0.1, the greatest, infinity, and quiet and signalling NaNs.
    let edges = [
        (0, 0),
        (1, 1),
        (0.1_f32.to_bits(), 0.1_f64.to_bits()),
        (f32::MAX.to_bits(), f64::MAX.to_bits()),
        (0x7f80_0000, 0x7ff0 << 48),
        (0x7fc0_0000, 0x7ff8 << 48),
        (0x7fc0_0123, (0x7ff8 << 48) + 0x123),
        (0x7f80_0001, (0x7ff0 << 48) + 1),
        (0x7fa0_0000, 0x7ff4 << 48),
    ];
    let negated = edges.map(|(single, double): (u32, u64)| (single | 1 << 31, double | 1 << 63));
    let random = (0..40).map(|_| (rng.u32(..), rng.u64(..)));
    let floats = |(single, double)| Floats(f32::from_bits(single), f64::from_bits(double));
    let forms = edges.into_iter().chain(negated).chain(random).map(floats).map(Form::Floats);
    assert_read_back(&PLACES, &forms.collect::<Vec<_>>());
}

#[test]
fn bytes_are_accepted() {
    let strings = [Vec::new(), b"text".to_vec(), (0..=255).collect()];
    assert_read_back(&PLACES, &also_buffered(strings.map(ByteBuf::from).map(Form::Bytes)));
}

#[test]
fn a_skipped_field_is_accepted_and_reads_back_as_its_default() {
    for store in STORES {
        let dir = tempfile::tempdir().unwrap();
        let db = open(store, &dir);
        let values = Tables::open(&db).unwrap().values;
        commit(&db, |tx| tx.put(&values, &1, Form::Cached { id: 1, cache: 9 }));
        db.close().unwrap();

        let db = open(store, &dir);
        let found = rows(&db, &Tables::open(&db).unwrap().values).unwrap();
        assert_eq!(found, [(1, Form::Cached { id: 1, cache: 0 })]);
    }
}

#[test]
fn a_patch_keeps_absent_null_and_present_apart() {
    let changes = [None, Some(None), Some(Some(Box::new(Form::Bare)))];
    assert_read_back(&PLACES, &also_buffered(changes.map(|change| Form::Patch { change })));
}

#[test]
fn hashed_collections_are_accepted_in_any_order() {
    let unordered = |size: u32| {
        let entry = |number: u32| (number.to_string(), (0..number).collect());
        Form::Unordered(Unordered((0..size).map(entry).collect()))
    };
    assert_read_back(&PLACES, &also_buffered([0, 2, 20].map(unordered)));
}

#[test]
fn raw_json_is_accepted_and_keeps_its_text() {
    let raw = |text: &str| Form::Raw(RawValue::from_string(text.to_owned()).unwrap());
    assert_read_back(&PLACES, &["null", "1.00", r#"{"b": [1, 2],  "a": "é"}"#].map(raw));
}

#[test]
fn a_type_that_decodes_only_its_compact_form_is_accepted() {
    let packed = |number| Form::Packed(Packed(number));
    assert_read_back(&PLACES, &[Form::Bare, packed(1234), packed(1235), Form::text("after")]);
}
