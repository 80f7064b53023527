//! Iteration, ranges and prefixes, at their edges and while the table changes.

use std::ops::Bound::{Excluded, Included};

use anabranch::types::Counter;
use anabranch::{Database, Error, OrderedTable};

use crate::support::*;

fn filled(db: &Database, keys: std::ops::Range<u64>) -> OrderedTable<u64, Counter> {
    let table = ordered_counters(db);
    commit(db, |tx| keys.into_iter().try_for_each(|key| tx.incr(&table, &key, 1)));
    table
}

#[test]
fn empty_and_inverted_bounds_give_nothing_from_either_end() {
    on_every_store(|db, _| {
        let table = filled(db, 0..10);
        for level in LEVELS {
            let mut tx = prepare(db, level, |tx| tx.incr(&table, &5, 1));
            for bounds in [
                (Included(5), Excluded(5)),
                (Excluded(5), Included(5)),
                (Excluded(5), Excluded(5)),
                (Excluded(4), Excluded(5)),
                (Included(7), Included(3)),
                (Excluded(u64::MAX), Excluded(0)),
            ] {
                assert!(tx.range(&table, bounds).unwrap().next().is_none(), "{bounds:?}");
                assert!(tx.range(&table, bounds).unwrap().next_back().is_none(), "{bounds:?}");
            }
            tx.commit().unwrap();
        }
    });
}

/// Every word of up to three of these letters.
fn words<T: Copy>(letters: &[T]) -> Vec<Vec<T>> {
    let mut words = vec![vec![]];
    let mut next = 0;
    while words[next].len() < 3 {
        let stem = words[next].clone();
        words.extend(letters.iter().map(|&letter| [&stem[..], &[letter]].concat()));
        next += 1;
    }
    words
}

#[test]
fn a_string_prefix_finds_exactly_its_keys_next_to_the_surrogates_and_the_last_char() {
    let letters = ['\0', '\u{7f}', '\u{80}', '\u{d7ff}', '\u{e000}', char::MAX];
    let mut all: Vec<String> = words(&letters).into_iter().map(String::from_iter).collect();
    all.sort();
    on_every_store(|db, _| {
        let table = db.ordered_table::<String, Counter>("words").unwrap();
        let half = |first: usize| {
            let mut words = all.iter().skip(first).step_by(2);
            pending(db, |tx| words.try_for_each(|word| tx.incr(&table, word, 1)))
        };
        half(0).commit().unwrap();
        let mut tx = half(1);
        for prefix in &all {
            let found = keys(entries(tx.prefix(&table, prefix)));
            let expected = all.iter().filter(|word| word.starts_with(prefix));
            assert!(found.iter().eq(expected), "{prefix:?} gave {found:?}");
        }
    });
}

#[test]
fn a_byte_prefix_finds_exactly_its_keys_even_if_it_ends_in_0xff() {
    let mut all = words(&[0, 1, 0xfe, 0xff_u8]);
    all.sort();
    on_every_store(|db, _| {
        let table = db.ordered_table::<Vec<u8>, Counter>("words").unwrap();
        commit(db, |tx| all.iter().try_for_each(|word| tx.incr(&table, word, 1)));
        let snapshot = db.snapshot();
        for prefix in &all {
            let expected = all.iter().filter(|word| word.starts_with(prefix));
            let found = keys(entries(snapshot.prefix(&table, prefix).map(Iterator::rev)));
            assert!(found.iter().eq(expected.rev()), "{prefix:?} gave {found:?}");
        }
    });
}

#[test]
fn a_scan_holds_no_lock_and_keeps_its_snapshot_while_the_table_is_replaced_and_collected() {
    on_every_store(|db, _| {
        let table = filled(db, 0..2000);
        let snapshot = db.snapshot();
        let (mut all, mut range) =
            (snapshot.iter(&table).unwrap(), snapshot.range(&table, ..).unwrap());
        let (mut unordered, mut ascending) = (Vec::new(), Vec::new());
        for step in 0..20 {
            unordered.extend(entries(Ok(all.by_ref().take(100))));
            ascending.extend(entries(Ok(range.by_ref().take(100))));
            commit(db, |tx| {
                (step..2000).step_by(20).try_for_each(|key| tx.delete(&table, &key))?;
                (0..500).try_for_each(|key| tx.incr(&table, &(2000 + step * 500 + key), 1))
            });
            db.collect_garbage();
        }
        assert!(all.next().is_none() && range.next().is_none());
        unordered.sort_unstable();
        assert!(ascending.iter().copied().eq((0..2000).map(|key| (key, 1))));
        assert_eq!(unordered, ascending);
    });
}

#[test]
fn a_scan_sees_whole_transactions_while_threads_move_keys_about() {
    const TOKENS: u64 = 60;
    on_every_store(|db, fixture| {
        let table = filled(db, 0..TOKENS);
        let audit = || {
            let snapshot = db.snapshot();
            let mut descending = entries(snapshot.range(&table, ..).map(Iterator::rev));
            descending.reverse();
            assert_eq!(entries(snapshot.range(&table, ..)), descending);
            assert_eq!(
                [descending.len(), entries(snapshot.iter(&table)).len()],
                [TOKENS as usize; 2]
            );
            db.collect_garbage();
        };
        let moves = if Store::SYNCED.contains(&fixture.store) { 200 } else { 5000 };
        // Each token hops among four keys of its own, so slots are collected and made again.
        let shuffle = |thread| {
            for step in 0..moves {
                let (token, lap) = (thread + 3 * (step % 20), step / 20);
                let [from, to] = [lap, lap + 1].map(|lap| token + TOKENS * (lap % 4));
                commit(db, |tx| tx.delete(&table, &from).and(tx.incr(&table, &to, 1)));
            }
        };
        while_repeating(audit, || in_parallel(3, shuffle));
    });
}

#[test]
fn an_item_that_cannot_be_read_is_an_error_and_the_scan_goes_on() {
    on_every_store(|db, _| {
        let table = filled(db, 0..3);
        let mut tx = pending(db, |tx| tx.incr(&table, &1, i64::MAX));
        let items: Vec<_> = tx.range(&table, ..).unwrap().collect();
        assert!(matches!(items[..], [Ok((0, 1)), Err(Error::Overflow { .. }), Ok((2, 1))]));
    });
}
