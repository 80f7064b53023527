//! A first program, tables, and what may cross threads.

use std::thread;
use std::time::Duration;

use anabranch::types::{Balance, Counter, Members, Register};
use anabranch::{
    Builder, Commit, Committed, Database, Durability, Error, Feed, Isolation, OrderedTable,
    Retention, Snapshot, Stats, Timestamp, Transaction,
};
use serde::{Deserialize, Serialize};

use crate::support::*;

#[test]
fn the_papers_worked_example_gives_15() {
    let keep_history = |builder: Builder| builder.retention(Retention::Everything);
    on_with(Store::LOCAL, keep_history, |db, fixture| {
        let a = counters(db);
        let mut t0 = db.begin_at(0).unwrap();
        t0.put(&a, &0, 0).unwrap();
        t0.commit_at(1).unwrap();
        let (mut t1, mut t2) = (db.begin_at(2).unwrap(), db.begin_at(2).unwrap());
        t1.incr(&a, &0, 1).unwrap();
        t2.incr(&a, &0, 2).unwrap();
        t1.commit_at(4).unwrap();
        let mut t3 = db.begin_at(5).unwrap();
        t2.commit_at(6).unwrap();
        t3.incr(&a, &0, 4).unwrap();
        assert_eq!(t3.get(&a, &0).unwrap(), Some(5));
        let mut t4 = db.begin_at(7).unwrap();
        t3.commit_at(8).unwrap();
        t4.incr(&a, &0, 8).unwrap();
        assert_eq!(t4.get(&a, &0).unwrap(), Some(11));
        t4.commit_at(9).unwrap();

        let lookups = |db: &Database| {
            [11, 9, 5, 1].map(|at| db.begin_at(at).unwrap().get(&counters(db), &0).unwrap())
        };
        assert_eq!(lookups(db), [Some(15), Some(7), Some(1), None]);
        assert_eq!(lookups(&fixture.reopen()), [Some(15), Some(7), Some(1), None]);
    });
}

#[test]
fn a_first_program_needs_no_type_annotations_beyond_its_tables() -> anabranch::Result<()> {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Order {
        product: String,
    }
    let dir = tempfile::tempdir().unwrap();
    let interval = Duration::from_millis(100);
    for db in [
        Database::open(dir.path().join("data"))?,
        Database::in_memory(),
        Database::builder()
            .durability(Durability::Periodic(interval))
            .open(dir.path().join("a/b"))?,
    ] {
        let stock = db.table::<String, Balance>("stock")?;
        let sold = db.table::<String, Counter>("sold")?;
        let orders = db.table::<u64, Register<Order>>("orders")?;
        db.transact(Isolation::Causal, |tx| tx.put(&stock, "kettle", 3))?;
        let order = Order { product: "kettle".to_owned() };

        let mut tx = db.begin();
        tx.incr(&stock, "kettle", -1)?;
        tx.incr(&sold, "kettle", 1)?;
        tx.put(&orders, &17, order)?;
        let left: Option<i64> = tx.get(&stock, "kettle")?;
        let ct = tx.commit()?;

        db.transact(Isolation::Serializable, |_tx| Ok(()))?;
        let order = db.snapshot().get(&orders, &17)?;
        assert_eq!((left, order.unwrap().product.as_str()), (Some(2), "kettle"));
        assert_eq!(db.snapshot_after(ct)?.get(&sold, "kettle")?, Some(1));
    }
    Ok(())
}

#[test]
fn updates_are_private_until_the_commit_and_then_all_visible() {
    on_every_store(|db, _| {
        let (counters, texts) = (counters(db), texts(db));
        let both = |at: &Snapshot| (at.get(&counters, &0).unwrap(), at.get(&texts, &0).unwrap());
        let mut tx = pending(db, |tx| tx.incr(&counters, &0, 1));
        tx.put(&texts, &0, "a".into()).unwrap();
        assert_eq!(tx.get(&counters, &0).unwrap(), Some(1));
        let before = db.snapshot();
        assert_eq!(both(&before), (None, None));
        tx.commit().unwrap();
        assert_eq!(both(&before), (None, None));
        assert_eq!(both(&db.snapshot()), (Some(1), Some("a".into())));
    });
}

#[test]
fn an_aborted_or_dropped_transaction_leaves_nothing_for_the_next_one() {
    on_every_store(|db, fixture| {
        let table = counters(db);
        pending(db, |tx| tx.incr(&table, &1, 1)).abort();
        drop(pending(db, |tx| (0..1000).try_for_each(|key| tx.incr(&table, &key, 1))));
        bump(db, &table, 2);
        assert_eq!(contents(db, &table), [(2, 1)]);
        let db = fixture.reopen();
        assert_eq!(contents(&db, &counters(&db)), [(2, 1)]);
    });
}

#[test]
fn one_transaction_spans_many_tables() {
    on_every_store(|db, fixture| {
        let open = |db: &Database| -> Vec<Counters> {
            (0..40).map(|number| db.table(&format!("table {number}")).unwrap()).collect()
        };
        let tables = open(db);
        commit(db, |tx| tables.iter().rev().try_for_each(|table| tx.incr(table, &0, 1)));
        commit(db, |tx| tables.iter().zip(0..).try_for_each(|(table, n)| tx.incr(table, &0, n)));
        let db = fixture.reopen();
        assert!(open(&db).iter().map(|table| read(&db, table, &0).unwrap()).eq(1..=40));
    });
}

#[test]
fn threads_that_open_one_name_at_once_get_one_table() {
    on_every_store(|db, _| {
        in_parallel(8, |_| bump(db, &counters(db), 0));
        assert_eq!(read(db, &counters(db), &0), Some(8));
        assert_eq!(counters(db).name(), "counters");
    });
}

#[test]
fn a_table_is_not_opened_with_other_types() {
    on_every_store(|db, fixture| {
        bump(db, &counters(db), 0);
        assert_fails!(
            db.table::<String, Counter>("counters"),
            Error::AlreadyOpen { requested, .. } if requested == "Table<String, Counter>"
        );
        let db = fixture.reopen();
        assert_fails!(
            db.table::<String, Balance>("counters"),
            Error::TypeMismatch { table, stored, requested: "balance", .. }
                if table == "counters" && stored == "counter"
        );
        assert_eq!(read(&db, &counters(&db), &0), Some(1));
    });
}

#[test]
fn a_table_of_another_database_is_an_error_in_every_use() {
    on_every_store(|db, _| {
        let (own, other) = (counters(db), Database::in_memory());
        let foreign = other.ordered_table::<u64, Counter>("counters").unwrap();
        let (mut tx, snapshot) = (db.begin_with(Isolation::Serializable), db.snapshot());
        for outcome in [
            tx.incr(&foreign, &0, 1),
            tx.get(&foreign, &0).map(drop),
            tx.iter(&foreign).map(drop),
            tx.range(&foreign, ..).map(drop),
            snapshot.get(&foreign, &0).map(drop),
            snapshot.iter(&foreign).map(drop),
            snapshot.range(&foreign, ..).map(drop),
            db.watch(&foreign).map(drop),
        ] {
            assert_fails!(outcome, Error::ForeignTable { table, .. } if table == "counters");
        }
        tx.incr(&own, &1, 1).unwrap();
        tx.commit().unwrap();
        assert_eq!((contents(db, &own), contents(&other, &foreign)), (vec![(1, 1)], vec![]));
    });
}

#[test]
fn a_table_of_an_earlier_opening_is_foreign() {
    on(Store::ON_DISK, |db, fixture| {
        let stale = counters(db);
        assert_fails!(fixture.reopen().begin().incr(&stale, &0, 1), Error::ForeignTable { .. });
    });
}

/// The compiler checks most of this.
#[test]
fn handles_iterators_and_futures_cross_threads() {
    fn shared<T: Send + Sync + 'static>() {}
    fn cloned<T: Clone + Send + Sync + 'static>() {}
    fn on_another_thread<T: Send>(work: impl Future<Output = T> + Send) -> T {
        thread::scope(|scope| scope.spawn(|| pollster::block_on(work)).join().unwrap())
    }
    cloned::<(Database, Builder, Counters, OrderedTable<u64, Counter>, Members<u64>)>();
    cloned::<(Error, Stats, Timestamp, Commit<u64, i64>, Committed<()>)>();
    shared::<(Transaction, Snapshot, Feed<u64, Counter>)>();

    let db = Database::in_memory();
    let table = db.ordered_table::<u64, Counter>("counters").unwrap();
    let (_, mut feed) = on_another_thread(db.watch_async(&table)).unwrap();
    let incr = |tx: &mut Transaction| tx.incr(&table, &0, 1);
    let commit = pending(&db, incr).commit_async();
    thread::spawn(|| pollster::block_on(commit)).join().unwrap().unwrap();
    on_another_thread(db.transact_async(Isolation::Causal, incr)).unwrap();
    on_another_thread(db.try_transact_async(Isolation::Causal, incr)).unwrap();
    on_another_thread(db.sync_async()).unwrap();
    assert_eq!(on_another_thread(feed.recv_async()).unwrap().changes, [(0, Some(1))]);

    let (snapshot, mut tx) = (db.snapshot(), db.begin_with(Isolation::Serializable));
    let (all, range) = (snapshot.iter(&table), tx.range(&table, ..));
    let scans = on_another_thread(async { [entries(all), entries(range)] });
    assert_eq!(scans, [[(0, 3)], [(0, 3)]]);
}
