//! Replicas with different tables and types.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Member, Network, assert_fails, latest};
use crate::replica::Builder;
use crate::types::{Balance, Context, Counter, DataType, Refusal, Register, Set};
use crate::{Database, Error, Isolation};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct OldUser {
    plan: OldPlan,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum OldPlan {
    Free,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
struct NewUser {
    plan: NewPlan,
    #[serde(default)]
    seats: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum NewPlan {
    Free,
    Team,
}

const FREE: NewUser = NewUser { plan: NewPlan::Free, seats: 2 };
const TEAM: NewUser = NewUser { plan: NewPlan::Team, seats: 9 };

fn with_stock(builder: Builder) -> Builder {
    builder.table::<u64, Balance>("stock")
}

#[test]
fn an_old_replica_passes_on_new_fields_and_values_that_it_cannot_read() {
    let network = Network::new();
    let join_new = || Member::join_with(&network, |it| it.table::<u64, Register<NewUser>>("users"));
    let (old, new) =
        (Member::join_with(&network, |it| it.table::<u64, Register<OldUser>>("users")), join_new());
    let old_users = old.db.table::<u64, Register<OldUser>>("users").unwrap();
    let new_users = |db: &Database| db.table::<u64, Register<NewUser>>("users").unwrap();
    let (_, mut feed) = old.db.watch(&old_users).unwrap();
    new.db
        .write(|tx| {
            tx.put(&new_users(&new.db), &1, FREE).and(tx.put(&new_users(&new.db), &2, TEAM))
        })
        .unwrap();
    new.db.close().unwrap();

    assert_eq!(latest(&old.db, &old_users, &1), Some(OldUser { plan: OldPlan::Free }));
    assert_eq!(old.db.snapshot().get(&old_users, &2).unwrap_err().key(), Some(2_u64));
    assert_eq!(old.db.snapshot().iter(&old_users).unwrap().filter(Result::is_err).count(), 1);
    assert_fails!(feed.recv(), Error::Decode { .. });
    old.db
        .write(|tx| {
            [1, 2]
                .iter()
                .try_for_each(|key| tx.expire(&old_users, key, Duration::from_secs(1 << 31)))
        })
        .unwrap();
    assert!(old.db.snapshot().deadline(&old_users, &2).unwrap().is_some());
    old.trim();

    let dir = tempfile::tempdir().unwrap();
    old.db.backup(dir.path()).unwrap();
    for db in [join_new().db, Database::open(dir.path()).unwrap()] {
        assert_eq!([1, 2].map(|key| latest(&db, &new_users(&db), &key)), [Some(FREE), Some(TEAM)]);
    }
    old.db.write(|tx| tx.delete(&old_users, &2)).unwrap();
    assert_eq!(latest(&old.db, &old_users, &2), None);
}

#[test]
fn a_replica_stops_at_a_key_or_an_element_that_its_type_cannot_hold_whole() {
    for is_key in [false, true] {
        let network = Network::new();
        let old = Member::join_with(&network, |it| {
            it.table::<OldUser, Counter>("by user").table::<u8, Set<OldUser>>("teams")
        });
        let new = Member::join_with(&network, |it| {
            it.table::<NewUser, Counter>("by user").table::<u8, Set<NewUser>>("teams")
        });
        let (by_user, teams) =
            (new.db.table::<NewUser, Counter>("by user").unwrap(), new.db.table("teams").unwrap());
        old.bump(0).unwrap();
        new.db
            .write(
                |tx| if is_key { tx.incr(&by_user, &FREE, 1) } else { tx.add(&teams, &0_u8, FREE) },
            )
            .unwrap();
        new.bump(0).unwrap();
        assert!(matches!(old.await_halt(), Error::Decode { .. }));
        assert_eq!(old.db.snapshot().get(&old.counters, &0).unwrap(), Some(1));
        assert_eq!(new.count(0), Some(2));
    }
}

#[test]
fn a_table_is_declared_everywhere_before_it_is_written_and_until_it_is_dropped() {
    let network = Network::new();
    let (old, new) = (Member::join(&network), Member::join_with(&network, with_stock));
    let stock = new.db.table::<u64, Balance>("stock").unwrap();
    let restock = || new.db.write(|tx| tx.incr(&stock, &0, 1));
    assert_fails!(restock(), Error::Undeclared { table, elsewhere: true } if table == "stock");
    assert_fails!(
        old.db.table::<u64, Balance>("stock"),
        Error::Undeclared { elsewhere: false, .. }
    );
    new.db.write(|tx| tx.len(&stock).and(tx.incr(&new.counters, &0, 1))).unwrap();
    assert_eq!(old.count(0), Some(1));

    old.db.close().and_then(|()| restock()).unwrap();
    for _from_the_log_and_then_a_snapshot in 0..2 {
        assert_fails!(Member::try_join(&network, |it| it), Error::Undeclared { table, elsewhere: false } if table == "stock");
        assert_fails!(
            Member::try_join(&network, |it| it.table::<u64, Counter>("stock")),
            Error::TypeMismatch { .. }
        );
        new.trim();
    }
    restock().unwrap();
    new.db.drop_table("stock").unwrap();
    assert_fails!(restock(), Error::StaleTable { .. });
    assert_fails!(new.db.drop_table("stock"), Error::NoSuchTable { .. });
    assert_eq!(Member::join(&network).db.tables(), ["counters"]);
    assert_eq!(latest(&new.db, &new.db.table::<u64, Balance>("stock").unwrap(), &0), None);
}

#[test]
fn tables_are_the_same_whatever_the_order_in_which_replicas_declare_them() {
    let network = Network::new();
    let first = Member::join_with(&network, |it| it.table::<u64, Counter>("z"));
    let second =
        Member::join_with(&network, |it| it.table::<u64, Counter>("a").table::<u64, Counter>("z"));
    let z = |member: &Member| member.db.table::<u64, Counter>("z").unwrap();
    second.db.write(|tx| tx.incr(&z(&second), &0, 7)).unwrap();
    assert_eq!((latest(&first.db, &z(&first), &0), first.count(0)), (Some(7), None));

    let mut tx = first.db.begin();
    tx.incr(&z(&first), &0, 1).and(tx.incr(&first.counters, &0, 1)).unwrap();
    first.line.set(super::network::LineState::Deaf);
    second.db.drop_table("z").unwrap();
    let mut commit = std::pin::pin!(tx.commit_async());
    assert!(super::poll_once(commit.as_mut()).is_pending());
    first.line.set(super::network::LineState::Open);
    assert_fails!(pollster::block_on(commit), Error::StaleTable { table } if table == "z");
    assert_eq!(second.count(0), None);
}

#[test]
fn a_range_guards_the_whole_table_until_every_replica_has_it_ordered() {
    let network = Network::new();
    let plain = Member::join(&network);
    let ordered = Member::join_with(&network, |it| it.ordered_table::<u64, Counter>("counters"));
    let table = ordered.db.ordered_table::<u64, Counter>("counters").unwrap();
    let scan_beside_a_write = || {
        let mut tx = ordered.db.begin_with(Isolation::Serializable);
        tx.range(&table, ..5)?.for_each(drop);
        tx.incr(&table, &0, 1)?;
        ordered.bump(9).and_then(|_| tx.commit())
    };
    assert_fails!(scan_beside_a_write(), Error::Conflict { .. });
    assert_eq!(plain.count(0), None);
    plain.db.close().and_then(|()| scan_beside_a_write()).unwrap();
    assert_fails!(Member::try_join(&network, |it| it), Error::Undeclared { .. });
    ordered.trim();
    assert_fails!(Member::try_join(&network, |it| it), Error::Undeclared { .. });
}

#[test]
fn a_data_type_that_panics_has_its_commit_refused_everywhere() {
    struct Fragile;

    impl DataType for Fragile {
        const NAME: &'static str = "test.fragile";
        const MERGES: bool = true;
        type Effect = ();
        type State = ();
        type Value = ();

        fn compose((): &mut (), (): ()) {}

        fn apply(_: Option<&()>, (): (), _: &Context<'_, ()>) -> Result<Option<()>, Refusal> {
            std::panic::resume_unwind(Box::new(()))
        }

        fn value((): &()) {}
    }

    let network = Network::new();
    let [sender, other] =
        [(); 2].map(|()| Member::join_with(&network, |it| it.table::<u8, Fragile>("fragile")));
    let table = sender.db.table::<u8, Fragile>("fragile").unwrap();
    assert_fails!(
        sender.db.write(|tx| tx.incr(&sender.counters, &0, 1).and(tx.update(&table, &0, ()))),
        Error::Rejected { .. }
    );
    other.bump(0).unwrap();
    assert_eq!(sender.count(0), Some(1));
}

#[test]
fn reading_a_key_that_an_old_replica_has_no_room_for_does_not_stop_it() {
    let network = Network::new();
    let old = Member::join_with(&network, |it| it.table::<u8, Counter>("ids"));
    let new = Member::join_with(&network, |it| it.table::<u64, Counter>("ids"));
    let ids = new.db.table::<u64, Counter>("ids").unwrap();
    new.db.write(|tx| tx.get(&ids, &999).and(tx.incr(&ids, &1, 1))).unwrap();
    assert_eq!(latest(&old.db, &old.db.table::<u8, Counter>("ids").unwrap(), &1), Some(1));
}
