//! Values that would not read back, of types whose other values do.
//!
//! A good value always comes first, so a check that trusts a type after one success fails here.

use anabranch::{Database, Error};

use crate::forms::{Form, Open, Origin, Percent, Tagged};
use crate::support::STORES;
use crate::trial::{PLACES, Place, Trial};

/// Gives the messages of the refusals.
#[track_caller]
fn assert_refused(places: &[Place], good: &Form, bad: &Form) -> Vec<String> {
    let mut messages = Vec::new();
    for store in STORES {
        let mut trial = Trial::new(store, "refusing");
        for &place in places {
            // Enough to outlast a check of only the first few.
            (0..20).for_each(|_| trial.accept(place, good));
            messages.push(trial.refuse(place, bad));
            // A refusal must neither count as a check that passed, nor spoil the table.
            messages.push(trial.refuse(place, bad));
            trial.accept(place, good);
        }
        trial.assert_survives();
    }
    messages
}

#[track_caller]
fn assert_all_name(messages: &[String], field: &str) {
    for message in messages {
        assert!(message.contains(field), "no {field:?} in: {message}");
    }
}

#[test]
fn an_omitted_field_with_no_default_is_refused_by_name() {
    let [good, bad] = [vec![Form::Bare], Vec::new()].map(|labels| Form::Labelled { labels });
    assert_all_name(&assert_refused(&PLACES, &good, &bad), "labels");
}

#[test]
fn an_omitted_field_is_refused_in_any_item_of_a_list() {
    let [good, bad] = [vec![Form::Bare], Vec::new()].map(|labels| Form::Labelled { labels });
    let list = |last: &Form| Form::List(vec![good.clone(), good.clone(), last.clone()]);
    assert_all_name(&assert_refused(&PLACES, &list(&good), &list(&bad)), "labels");
}

#[test]
fn a_wide_integer_in_a_tagged_enum_is_refused_by_name() {
    let [good, bad] =
        [None, Some(u128::MAX)].map(|amount| Form::tagged(Tagged::Transfer { amount }));
    assert_all_name(&assert_refused(&PLACES, &good, &bad), "amount");
}

#[test]
fn a_flattened_option_that_would_silently_become_none_is_refused() {
    let login = |detail| Form::login(Some(Origin { address: [10, 0, 0, 1].into(), detail }));
    let [good, bad] = [50, 150].map(|number| login(Form::Percent(Percent(number))));
    assert_refused(&PLACES, &good, &bad);
}

#[test]
fn a_value_that_its_own_validation_rejects_is_refused() {
    let [good, bad] = [100, 101].map(|number| Form::Percent(Percent(number)));
    assert_refused(&PLACES, &good, &bad);
}

#[test]
fn a_field_that_is_written_and_never_read_is_refused_unless_it_is_the_default() {
    let [good, bad] = [0, 5].map(|total| Form::Reported { id: 1, total });
    assert_refused(&PLACES, &good, &bad);
}

#[test]
fn a_flattened_key_that_collides_with_a_field_is_refused() {
    let [good, bad] = ["game", "name"].map(|key| {
        let rest = [(key.to_owned(), Form::text("extra"))].into();
        Form::Open(Open { name: Box::new(Form::text("own")), rest })
    });
    assert_refused(&PLACES, &good, &bad);
}

#[test]
fn a_key_that_would_read_back_as_another_is_refused() {
    let [good, bad] = [0, 9].map(|cache| Form::Cached { id: 1, cache });
    assert_refused(&[Place::Key], &good, &bad);
}

#[test]
fn a_database_in_memory_refuses_to_back_up_what_would_not_read_back() {
    for place in PLACES {
        let mut trial = Trial::in_memory("a backup");
        for number in [100, 101] {
            trial.accept(place, &Form::Percent(Percent(number)));
        }
        let copy = tempfile::tempdir().unwrap();
        let outcome = trial.db.backup(&copy);
        assert!(matches!(outcome, Err(Error::Encode { .. })), "{place:?}: {outcome:?}");
        assert!(Database::open(&copy).is_err(), "{place:?}: half a copy must not open");
        trial.assert_held_by(&trial.db, "after a failed backup");
    }
}
