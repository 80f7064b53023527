//! Keys and elements that differ only in a field which the running version lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, UNIX_EPOCH};

use anabranch::types::Register;
use anabranch::{Builder, Database, NewRows, OldRow, Retention, Snapshot, StoreKind, Timestamp};
use fastrand::Rng;

use super::versions::full::{self, Id, Item, customer, order};
use super::versions::lean;
use super::{checkpoint, decode_error};
use crate::support::{builder, commit, whole_history};

/// Each way to open a database, with whether it has all the history of a short test.
fn setups() -> [(Builder, bool); 6] {
    let map = |retention| builder(StoreKind::Map).retention(retention);
    [
        (map(Retention::Latest), false),
        (map(Retention::Timestamps(12)), true),
        (map(Retention::Everything), true),
        (builder(StoreKind::Journal), false),
        (whole_history(), true),
        (whole_history().cache_bytes(1 << 20), true),
    ]
}

fn members_at(db: &Database, at: Timestamp, group: &lean::Id) -> Vec<lean::Id> {
    let members = db.snapshot_at(at).unwrap().get(&lean::groups(db).unwrap(), group).unwrap();
    members.unwrap_or_default().iter().cloned().collect()
}

#[test]
fn removing_an_element_leaves_one_that_differs_in_an_unknown_field() {
    for (setup, has_history) in setups() {
        let dir = tempfile::tempdir().unwrap();
        let db = setup.clone().open(&dir).unwrap();
        let (groups, group) = (full::groups(&db).unwrap(), Id::Number(1));
        commit(&db, |tx| tx.add(&groups, &group, customer(1, 5)));
        commit(&db, |tx| tx.add(&groups, &group, customer(1, 6)));
        commit(&db, |tx| tx.remove(&groups, &group, customer(1, 5)));
        let removed = db.snapshot().timestamp();
        commit(&db, |tx| tx.remove(&groups, &group, customer(1, 7)));
        db.close().unwrap();

        let db = setup.clone().open(&dir).unwrap();
        let (groups, lean_group) = (lean::groups(&db).unwrap(), lean::Id::Number(1));
        if has_history {
            assert_eq!(members_at(&db, removed, &lean_group), [lean::customer(1)], "{setup:?}");
        }
        commit(&db, |tx| tx.add(&groups, &lean_group, lean::customer(2)));
        db.close().unwrap();

        let found = full::all_groups(&setup.clone().open(&dir).unwrap()).unwrap();
        assert_eq!(found, [(group, vec![customer(1, 0), customer(2, 0)])], "{setup:?}");
    }
}

#[test]
fn deleting_a_key_leaves_one_that_differs_in_an_unknown_field() {
    for (setup, _) in setups() {
        let dir = tempfile::tempdir().unwrap();
        let db = setup.clone().open(&dir).unwrap();
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.put(&orders, &customer(1, 1), order("kettle", true)));
        commit(&db, |tx| tx.put(&orders, &customer(1, 2), order("cup", true)));
        commit(&db, |tx| tx.delete(&orders, &customer(1, 2)));
        db.close().unwrap();

        let found = lean::all_orders(&setup.clone().open(&dir).unwrap()).unwrap();
        assert_eq!(found, [(lean::customer(1), lean::order("kettle"))], "{setup:?}");
    }
}

#[test]
fn the_sets_of_keys_that_differ_in_an_unknown_field_do_not_mix() {
    for (setup, _) in setups() {
        let dir = tempfile::tempdir().unwrap();
        let db = setup.clone().open(&dir).unwrap();
        let groups = full::groups(&db).unwrap();
        for (region, number) in [(1, 10), (2, 20), (1, 11)] {
            commit(&db, |tx| tx.add(&groups, &customer(1, region), Id::Number(number)));
        }
        db.close().unwrap();

        let found = lean::all_groups(&setup.clone().open(&dir).unwrap()).unwrap();
        let written_last = [10, 11].map(lean::Id::Number).to_vec();
        assert_eq!(found, [(lean::customer(1), written_last)], "{setup:?}");
    }
}

#[test]
fn keys_that_differ_in_an_unknown_field_keep_their_own_deadlines() {
    let deadline = |hours: u64| UNIX_EPOCH + Duration::from_secs((1_000_000 + hours) * 3600);
    for (setup, _) in setups() {
        let dir = tempfile::tempdir().unwrap();
        let db = setup.clone().open(&dir).unwrap();
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.put(&orders, &customer(1, 1), order("kettle", true)));
        commit(&db, |tx| tx.put(&orders, &customer(1, 2), order("cup", true)));
        for region in [1, 2] {
            commit(&db, |tx| tx.expire_at(&orders, &customer(1, region), deadline(region.into())));
        }
        commit(&db, |tx| tx.delete(&orders, &customer(1, 2)));
        db.close().unwrap();

        let db = setup.clone().open(&dir).unwrap();
        assert_eq!(lean::all_orders(&db).unwrap(), [(lean::customer(1), lean::order("kettle"))]);
        let found = db.snapshot().deadline(&lean::orders(&db).unwrap(), &lean::customer(1));
        assert_eq!(found.unwrap(), Some(deadline(1)), "{setup:?}");
    }
}

#[test]
fn an_overdue_key_does_not_take_with_it_one_that_differs_in_an_unknown_field() {
    let at = |setup: &Builder, second| {
        setup.clone().wall_clock(move || UNIX_EPOCH + Duration::from_secs(second))
    };
    for (setup, _) in setups() {
        let dir = tempfile::tempdir().unwrap();
        let db = at(&setup, 1).open(&dir).unwrap();
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.put(&orders, &customer(1, 1), order("kettle", true)));
        commit(&db, |tx| tx.put(&orders, &customer(1, 2), order("cup", true)));
        commit(&db, |tx| tx.expire(&orders, &customer(1, 2), Duration::from_secs(5)));
        db.close().unwrap();

        let db = at(&setup, 10).open(&dir).unwrap();
        assert_eq!(lean::all_orders(&db).unwrap().len(), 1, "{setup:?}");
        db.collect_garbage();
        db.close().unwrap();

        let db = at(&setup, 10).open(&dir).unwrap();
        assert_eq!(
            full::all_orders(&db).unwrap(),
            [(customer(1, 1), order("kettle", true))],
            "{setup:?}"
        );
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.put(&orders, &customer(1, 2), order("cup", true)));
        commit(&db, |tx| tx.expire(&orders, &customer(1, 2), Duration::from_secs(5)));
        db.close().unwrap();

        let db = at(&setup, 20).open(&dir).unwrap();
        type Orders = Register<lean::Item>;
        let keep = |old: OldRow<lean::Id, Orders>, new: &mut NewRows<lean::Id, Orders>| {
            new.put(old.key()?, old.value()?)
        };
        assert!(db.migrate("orders", 1, keep).unwrap());
        assert_eq!(lean::all_orders(&db).unwrap(), [(lean::customer(1), lean::order("kettle"))]);
    }
}

#[test]
fn a_row_need_not_decode_once_its_last_deadline_has_passed() {
    let at = |second| {
        builder(StoreKind::Map).wall_clock(move || UNIX_EPOCH + Duration::from_secs(second))
    };
    let dir = tempfile::tempdir().unwrap();
    let db = at(1).open(&dir).unwrap();
    let (orders, groups) = (full::orders(&db).unwrap(), full::groups(&db).unwrap());
    let (in_key, in_value) = (Id::Legacy(1), Id::Number(1));
    commit(&db, |tx| {
        tx.put(&orders, &in_key, order("cup", true)).and(tx.put(
            &orders,
            &in_value,
            Item::Voucher(1),
        ))?;
        tx.put(&orders, &Id::Number(2), order("kettle", true)).and(tx.add(
            &groups,
            &in_value,
            Id::Legacy(1),
        ))
    });
    for lifetime in [5, 20].map(Duration::from_secs) {
        commit(&db, |tx| {
            tx.expire(&orders, &in_key, lifetime).and(tx.expire(&orders, &in_value, lifetime))?;
            tx.add(&groups, &in_value, Id::Number(lifetime.as_secs()))
                .and(tx.expire(&groups, &in_value, lifetime))
        });
    }
    db.close().unwrap();

    let db = at(10).open(&dir).unwrap();
    decode_error(lean::orders(&db));
    decode_error(lean::groups(&db));
    db.close().unwrap();

    let db = at(21).open(&dir).unwrap();
    assert_eq!(lean::all_orders(&db).unwrap(), [(lean::Id::Number(2), lean::order("kettle"))]);
    let (groups, group) = (lean::groups(&db).unwrap(), lean::Id::Number(1));
    commit(&db, |tx| tx.add(&groups, &group, lean::Id::Number(7)));
    db.close().unwrap();
    assert_eq!(
        lean::all_groups(&at(21).open(&dir).unwrap()).unwrap(),
        [(group, vec![lean::Id::Number(7)])]
    );
}

#[test]
fn a_renewal_keeps_the_fields_that_its_version_lacks() {
    for (setup, _) in setups() {
        let dir = tempfile::tempdir().unwrap();
        let db = setup.clone().open(&dir).unwrap();
        let orders = full::orders(&db).unwrap();
        commit(&db, |tx| tx.put(&orders, &Id::Number(1), order("kettle", true)));
        db.close().unwrap();

        let db = setup.clone().open(&dir).unwrap();
        let orders = lean::orders(&db).unwrap();
        commit(&db, |tx| tx.expire(&orders, &lean::Id::Number(1), Duration::from_secs(1 << 30)));
        checkpoint(&db);
        db.close().unwrap();

        let found = full::all_orders(&setup.clone().open(&dir).unwrap()).unwrap();
        assert_eq!(found, [(Id::Number(1), order("kettle", true))], "{setup:?}");
    }
}

/// One of three to the lean version, each of which is three to the full one.
fn random_id(rng: &mut Rng) -> Id {
    match rng.u64(..3) {
        0 => Id::Device { number: 0, slot: rng.u8(..3).checked_sub(1) },
        number => customer(number, rng.u8(..3)),
    }
}

fn project(id: &Id) -> lean::Id {
    match *id {
        Id::Customer { number, .. } => lean::customer(number),
        Id::Device { number, .. } => lean::Id::Device { number },
        _ => unreachable!("no other is written"),
    }
}

/// Transactions overlap, so that removals and clears spare the adds that they did not see.
fn write_at_random(db: &Database, rng: &mut Rng) {
    let (orders, groups) = (full::orders(db).unwrap(), full::groups(db).unwrap());
    let mut running = vec![db.begin()];
    let busy_group = random_id(rng);
    for step in 0..40 {
        running.push(db.begin());
        let mut tx = running.swap_remove(rng.usize(..2));
        for _ in 0..rng.u8(1..4) {
            let key = random_id(rng);
            let group = if rng.bool() { &busy_group } else { &key };
            match rng.u8(..20) {
                0..2 => tx.put(&orders, &key, order(&step.to_string(), true)),
                2..4 => tx.delete(&orders, &key),
                4..6 => tx.delete(&groups, group),
                6..12 => tx.remove(&groups, group, random_id(rng)),
                _ => tx.add(&groups, group, random_id(rng)),
            }
            .unwrap();
        }
        let outcome = tx.commit();
        assert!(matches!(outcome, Ok(_) | Err(anabranch::Error::Conflict { .. })), "{outcome:?}");
        if rng.u8(..40) == 0 {
            checkpoint(db);
        }
    }
}

#[derive(Debug, PartialEq)]
struct View {
    orders: BTreeMap<Id, Item>,
    groups: BTreeMap<Id, Vec<Id>>,
}

impl View {
    fn of(db: &Database, snapshot: &Snapshot) -> Self {
        let (orders, groups) = (full::orders(db).unwrap(), full::groups(db).unwrap());
        let groups = snapshot.iter(&groups).unwrap().map(Result::unwrap);
        Self {
            orders: snapshot.iter(&orders).unwrap().map(Result::unwrap).collect(),
            groups: groups.map(|(id, members)| (id, members.iter().cloned().collect())).collect(),
        }
    }

    #[track_caller]
    fn assert_lean_sees(&self, db: &Database, at: Timestamp) {
        let (orders, snapshot) = (lean::orders(db).unwrap(), db.snapshot_at(at).unwrap());
        for key in [lean::Id::Device { number: 0 }, lean::customer(1), lean::customer(2)] {
            let live = self.orders.iter().filter(|(id, _)| project(id) == key);
            let live = live.map(|(_, item)| match item {
                Item::Order { product, .. } => lean::order(product),
                _ => unreachable!("no other is written"),
            });
            assert_one_of(snapshot.get(&orders, &key).unwrap(), live.collect(), at);

            let live = self.groups.iter().filter(|(id, _)| project(id) == key);
            let live = live.map(|(_, members)| members.iter().map(project).collect());
            let found = BTreeSet::from_iter(members_at(db, at, &key));
            assert_one_of(Some(found).filter(|it| !it.is_empty()), live.collect(), at);
        }
    }

    fn without(mut self, key: &lean::Id) -> Self {
        self.orders.retain(|id, _| project(id) != *key);
        self.groups.retain(|id, _| project(id) != *key);
        self
    }
}

#[track_caller]
fn assert_one_of<T: PartialEq + std::fmt::Debug>(found: Option<T>, live: Vec<T>, at: Timestamp) {
    let is_right = found.as_ref().map_or(live.is_empty(), |found| live.contains(found));
    assert!(is_right, "at {at}, found {found:?} where the live rows are {live:?}");
}

fn roll_back_and_forward(setup: &Builder, rng: &mut Rng) {
    let dir = tempfile::tempdir().unwrap();
    let open = || setup.clone().open(&dir).unwrap();
    for _ in 0..3 {
        let db = open();
        write_at_random(&db, rng);
        let retained = (0..=db.snapshot().timestamp().get()).flat_map(|at| db.snapshot_at(at));
        let mut views: Vec<_> = retained.map(|it| (it.timestamp(), View::of(&db, &it))).collect();
        let before = View::of(&db, &db.snapshot());
        db.close().unwrap();

        let db = open();
        rng.shuffle(&mut views);
        views.iter().for_each(|(at, view)| view.assert_lean_sees(&db, *at));
        let (orders, groups) = (lean::orders(&db).unwrap(), lean::groups(&db).unwrap());
        let written = project(&random_id(rng));
        commit(&db, |tx| tx.delete(&orders, &written));
        commit(&db, |tx| tx.add(&groups, &written, lean::customer(1)));
        let members = members_at(&db, db.snapshot().timestamp(), &written);
        if rng.bool() {
            checkpoint(&db);
        }
        db.close().unwrap();

        let db = open();
        let after = View::of(&db, &db.snapshot());
        assert!(after.orders.keys().all(|id| project(id) != written));
        let rewritten = after.groups.iter().filter(|(id, _)| project(id) == written);
        let rewritten = rewritten.map(|(_, members)| Vec::from_iter(members.iter().map(project)));
        assert_eq!(rewritten.collect::<Vec<_>>(), [members]);
        assert_eq!(after.without(&written), before.without(&written));
    }
}

#[test]
fn a_rollback_sees_every_retained_snapshot_less_the_unknown_field() {
    for seed in 0..4 {
        for (setup, _) in setups() {
            println!("seed {seed}, {setup:?}");
            roll_back_and_forward(&setup, &mut Rng::with_seed(seed));
        }
    }
}
