//! Many tasks on a few threads.

use anabranch::Result;
use tokio::task::JoinSet;

use crate::support::probe::Stalled;
use crate::support::*;

/// Runs this many tasks on two threads, and `meanwhile` on this one.
fn run_tasks<F>(tasks: u64, task: impl Fn() -> F, meanwhile: impl FnOnce())
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    let _entered = runtime.enter();
    let running: JoinSet<_> = (0..tasks).map(|_| task()).collect();
    meanwhile();
    runtime.block_on(running.join_all()).into_iter().for_each(Result::unwrap);
}

#[test]
fn thousands_of_tasks_on_two_threads_wait_at_once_and_share_syncs() {
    const TASKS: u64 = 5000;
    on(Store::SYNCED, |db, fixture| {
        let table = counters(db);
        // No sync can finish, so a commit that blocked its thread would keep the rest from starting.
        let stalled = Stalled::after_stamp(db);
        let task = || {
            let (db, table) = (db.clone(), table.clone());
            async move { db.write_async(|tx| tx.incr(&table, &0, 1)).await }
        };
        run_tasks(TASKS, task, || {
            eventually("every task waits for its sync", || db.stats().commits == TASKS);
            stalled.resume().unwrap();
        });
        assert!(db.stats().commits_per_sync > 1000.0, "{:?}", db.stats());
        let db = fixture.reopen();
        assert_eq!(read(&db, &counters(&db), &0), Some(TASKS.cast_signed()));
    });
}

#[test]
fn conflicting_tasks_each_take_effect_once_and_then_see_it() {
    on_every_store(|db, _| {
        let table = counters(db);
        let task = || {
            let (db, table) = (db.clone(), table.clone());
            async move {
                let committed = db.write_async(|tx| {
                    let next = tx.get(&table, &0)?.unwrap_or(0) + 1;
                    tx.put(&table, &0, next).map(|()| next)
                });
                let written = committed.await?;
                assert!(read(&db, &table, &0) >= Some(written));
                Ok(())
            }
        };
        run_tasks(200, task, || ());
        assert_eq!(read(db, &table, &0), Some(200));
    });
}
