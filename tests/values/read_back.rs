//! Values that a compact encoding, or one null for `None` and `()`, would change or lose.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::forms::{Form, Origin, Tagged, Transparent, Untagged};
use crate::support::{STORES, open};
use crate::trial::{PLACES, Place, Trial, assert_read_back};

const HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const ADDRESSES: [IpAddr; 2] = [IpAddr::V4(HOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

fn tagged_addresses() -> Vec<Form> {
    ADDRESSES.map(|from| Form::tagged(Tagged::Login { from })).into()
}

fn tagged_units() -> Vec<Form> {
    [Ok(()), Err("no".to_owned())].map(|outcome| Form::tagged(Tagged::Done { outcome })).into()
}

fn flattened_addresses() -> Vec<Form> {
    let origins = ADDRESSES.map(|address| Some(Origin { address, detail: Form::Bare }));
    [None].into_iter().chain(origins).map(Form::login).collect()
}

fn untagged_addresses() -> Vec<Form> {
    [Untagged::Ports(vec![10, 0, 0, 1]), Untagged::Ip(HOST)].map(Form::untagged).into()
}

fn nested_options() -> Vec<Form> {
    vec![
        Form::Maybe(None),
        Form::Maybe(Some(None)),
        Form::Maybe(Some(Some(Box::new(Form::Bare)))),
        Form::MaybeUnit(None),
        Form::MaybeUnit(Some(())),
        Form::Transparent(None),
        Form::Transparent(Some(Transparent { inner: None })),
        Form::Json(None),
        Form::Json(Some(serde_json::Value::Null)),
    ]
}

fn all() -> Vec<Form> {
    let tagged = [tagged_addresses(), tagged_units()].concat();
    [tagged, flattened_addresses(), untagged_addresses(), nested_options()].concat()
}

#[test]
fn an_address_in_a_tagged_enum_reads_back() {
    assert_read_back(&[Place::Value], &tagged_addresses());
}

#[test]
fn a_unit_in_a_tagged_enum_reads_back() {
    assert_read_back(&[Place::Value], &tagged_units());
}

#[test]
fn a_flattened_option_that_holds_an_address_stays_some() {
    assert_read_back(&[Place::Value], &flattened_addresses());
}

#[test]
fn an_untagged_address_does_not_become_a_list() {
    assert_read_back(&[Place::Value], &untagged_addresses());
}

#[test]
fn some_of_nothing_does_not_become_none() {
    assert_read_back(&[Place::Value], &nested_options());
}

#[test]
fn a_value_that_may_not_decode_is_refused_by_its_field_or_reads_back() {
    let doubtful = [
        ("labels", Form::Labelled { labels: Vec::new() }),
        ("amount", Form::tagged(Tagged::Transfer { amount: Some(1) })),
        ("amount", Form::tagged(Tagged::Transfer { amount: Some(u128::MAX) })),
    ];
    for store in STORES {
        let mut trial = Trial::new(store, "doubtful values");
        for (field, form) in &doubtful {
            for message in PLACES.iter().filter_map(|&place| trial.offer(place, form).err()) {
                assert!(message.contains(field), "no {field:?} in: {message}");
            }
        }
        trial.assert_survives();
    }
}

#[test]
fn they_read_back_as_keys() {
    assert_read_back(&[Place::Key], &all());
}

#[test]
fn they_read_back_as_elements_of_a_set() {
    assert_read_back(&[Place::Element], &all());
}

#[test]
fn they_read_back_as_a_users_states_and_effects() {
    assert_read_back(&[Place::State, Place::Effect], &all());
}

#[test]
fn two_keys_or_elements_do_not_become_one() {
    let forms = [untagged_addresses(), nested_options()].concat();
    assert_read_back(&[Place::Key, Place::Element], &forms);
}

#[test]
fn they_read_back_from_the_backup_of_a_database_in_memory() {
    let mut trial = Trial::in_memory("a backup");
    for form in all() {
        PLACES.iter().for_each(|&place| trial.accept(place, &form));
    }
    let copy = tempfile::tempdir().unwrap();
    trial.db.backup(&copy).unwrap();
    for store in STORES {
        trial.assert_held_by(&open(store, &copy), "in the copy");
    }
}
