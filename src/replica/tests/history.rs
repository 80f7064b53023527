//! The history window, snapshots and trimming.

use std::pin::pin;
use std::time::Duration;

use super::network::LineState;
use super::{Member, Network, assert_fails, eventually, latest, poll_once};
use crate::replica::Builder;
use crate::types::{Counter, Register, Set};
use crate::{Error, Isolation, Retention};

const EPOCH: u64 = 10;

fn short_epochs(builder: Builder) -> Builder {
    builder.rules(EPOCH, 1 << 30, Duration::from_secs(3600))
}

#[test]
fn a_record_that_needs_history_conflicts_past_the_window_even_where_that_survives() {
    let network = Network::new();
    let keeper = Member::join_with(&network, |it| {
        short_epochs(it).settings(network.settings(0).retention(Retention::Everything))
    });
    let (mut reset, mut guarded, mut blind) =
        (keeper.db.begin(), keeper.db.begin_with(Isolation::Snapshot), keeper.db.begin());
    reset.put(&keeper.counters, &1, 0).unwrap();
    guarded.incr(&keeper.counters, &2, 1).unwrap();
    blind.incr(&keeper.counters, &3, 1).unwrap();
    (0..2 * EPOCH).for_each(|_| _ = keeper.bump(0).unwrap());
    assert_fails!(reset.commit(), Error::Conflict { .. });
    assert_fails!(guarded.commit(), Error::Conflict { .. });
    blind.commit().unwrap();
}

#[test]
fn a_replica_that_starts_from_a_snapshot_decides_old_records_as_the_others_do() {
    let network = Network::new();
    let old = Member::join(&network);
    let delete = |key| old.db.write(|tx| tx.delete(&old.counters, &key)).unwrap();
    [0, 1, 2].iter().for_each(|key| _ = old.bump(*key).unwrap());
    let mut reset = old.db.begin();
    reset.put(&old.counters, &0, 100).unwrap();
    let [deleted, untouched] = [1, 2].map(|key| {
        let mut tx = old.db.begin_with(Isolation::Snapshot);
        tx.incr(&old.counters, &key, 10).map(|()| tx).unwrap()
    });
    old.bump(0).unwrap();
    delete(1);
    old.db.collect_garbage();
    old.trim();

    let new = Member::join(&network);
    new.db.collect_garbage();
    reset.commit().and(untouched.commit()).unwrap();
    assert_fails!(deleted.commit(), Error::Conflict { .. });
    assert_eq!([0, 1, 2].map(|key| new.count(key)), [Some(101), None, Some(11)]);
}

#[test]
fn a_running_replica_that_the_log_has_left_behind_goes_on_from_a_snapshot() {
    let network = Network::new();
    let writer = Member::join_with(&network, short_epochs);
    let away = Member::join_with(&network, |it| {
        it.settings(network.settings(0).retention(Retention::Everything))
    });
    (0..4).for_each(|key| _ = away.bump(key).unwrap());
    let (before, mut feed) = away.db.watch(&away.counters).unwrap();
    away.line.set(LineState::Deaf);
    let mut tx = away.db.begin();
    tx.incr(&away.counters, &9, 1).unwrap();
    let mut commit = pin!(tx.commit_async());
    assert!(poll_once(commit.as_mut()).is_pending());
    away.line.set(LineState::Cut);

    writer
        .db
        .write(|tx| [1, 2].iter().try_for_each(|key| tx.delete(&writer.counters, key)))
        .unwrap();
    let skipped = writer.bump(0).unwrap();
    (0..3 * EPOCH).for_each(|_| _ = writer.bump(0).unwrap());
    writer.bump(2).unwrap();
    writer.trim();
    away.line.set(LineState::Open);

    assert_fails!(pollster::block_on(commit), Error::OutcomeUnknown { .. });
    let expected = [Some(32), None, Some(1), Some(1), Some(1)];
    assert_eq!([0, 1, 2, 3, 9].map(|key| away.count(key)), expected);
    assert_eq!(away.counters.approximate_len(), 4);
    assert_eq!([0, 1, 2].map(|key| before.get(&away.counters, &key).unwrap()), [Some(1); 3]);
    assert_fails!(feed.recv(), Error::Lagged { .. });
    assert_fails!(away.db.snapshot_after(skipped), Error::SnapshotTooOld { .. });
}

#[test]
fn catching_up_outlasts_a_trim_that_takes_its_barrier() {
    let network = Network::new();
    let (writer, away) = (Member::join_with(&network, short_epochs), Member::join(&network));
    away.line.set(LineState::Deaf);
    let mut catching_up = pin!(away.db.catch_up_async());
    assert!(poll_once(catching_up.as_mut()).is_pending());
    away.line.set(LineState::Cut);
    writer.bump(0).unwrap();
    writer.trim();
    away.line.set(LineState::Open);
    pollster::block_on(catching_up).unwrap();
    assert_eq!(away.db.snapshot().get(&away.counters, &0).unwrap(), Some(1));
}

#[test]
fn the_log_and_the_history_stay_small() {
    let network = Network::new();
    let member =
        Member::join_with(&network, |it| it.rules(EPOCH, 32 << 10, Duration::from_secs(3600)));
    for _ in 0..20 {
        (0..50).for_each(|_| _ = member.bump(0).unwrap());
        eventually("it is trimmed", || {
            member.db.catch_up().unwrap();
            let contents = network.contents();
            contents.entries.len() < 100 && contents.snapshots.len() <= 3
        });
    }
    member.trim();
    eventually("only the window's versions are left", || {
        member.db.collect_garbage();
        member.db.stats().versions <= 2 * EPOCH + 1
    });
    assert!(member.db.stats().replica.unwrap().log_messages < 10);
    assert_eq!(network.contents().snapshots.len(), 2);
}

#[test]
fn a_snapshot_that_does_not_read_back_trims_nothing_and_a_damaged_one_is_passed_over() {
    let network = Network::new();
    let member = Member::join(&network);
    member.bump(0).unwrap();
    network.damage_uploads(true);
    (0..3).for_each(|_| assert_fails!(member.db.checkpoint(), Error::Log { .. }));
    assert_eq!(
        (network.contents().entries[0].position.0, member.db.stats().failed_checkpoints),
        (1, 3)
    );

    network.damage_uploads(false);
    member.trim();
    member.bump(0).unwrap();
    network.contents().snapshots.last_entry().unwrap().insert(vec![0; 99].into());
    assert_eq!(Member::join(&network).count(0), Some(2));
}

#[test]
fn a_prefix_is_guarded_exactly_on_every_replica() {
    type Calls = Register<u8>;
    let network = Network::new();
    let members = [(); 2].map(|()| {
        Member::join_with(&network, |it| it.ordered_table::<(String, u32), Calls>("calls"))
    });
    let [own, other] =
        members.each_ref().map(|it| it.db.ordered_table::<(String, u32), Calls>("calls").unwrap());
    let insert = |tenant: &str, number| {
        members[1].db.write(|tx| tx.put(&other, &(tenant.to_owned(), number), 0)).unwrap()
    };
    insert("b", 5);
    for (scanned, inserted, conflicts) in [
        ("b", "a", false),
        ("b", "bb", false),
        ("b", "b", true),
        ("c", "d", false),
        ("c", "c", true),
    ] {
        members[0].db.catch_up().unwrap();
        let mut tx = members[0].db.begin_with(Isolation::Serializable);
        tx.tuple_prefix(&own, (scanned.to_owned(),)).unwrap().for_each(drop);
        tx.incr(&members[0].counters, &0, 1).unwrap();
        insert(inserted, 9);
        assert_eq!(tx.commit().is_err(), conflicts, "{inserted} under a scan of {scanned}");
    }
    assert_eq!(latest::<_, Counter>(&members[1].db, &members[1].counters, &0), Some(3));
}

#[test]
fn a_snapshot_has_a_large_value_once_however_often_it_was_renewed_or_added_to() {
    let network = Network::new();
    let member = Member::join_with(&network, |it| {
        it.table::<u8, Register<String>>("pages").table::<u8, Set<u32>>("sets")
    });
    let (pages, sets) = (
        member.db.table::<u8, Register<String>>("pages").unwrap(),
        member.db.table::<u8, Set<u32>>("sets").unwrap(),
    );
    member
        .db
        .write(|tx| {
            tx.put(&pages, &0, "x".repeat(50_000))
                .and((0..2000).try_for_each(|it| tx.add(&sets, &0, it)))
        })
        .unwrap();
    let address =
        || member.db.snapshot().get_with(&pages, &0, |page| page.as_ptr().addr()).unwrap();
    let before = address();
    for round in 1..50 {
        let lifetime = Duration::from_secs(round.into());
        member
            .db
            .write(|tx| tx.expire(&pages, &0, lifetime).and(tx.add(&sets, &0, 2000 + round)))
            .unwrap();
    }
    assert_eq!(address(), before);
    member.db.checkpoint().unwrap();
    assert!(
        network.contents().snapshots.values().all(|bytes| (50_000..70_000).contains(&bytes.len()))
    );
}
