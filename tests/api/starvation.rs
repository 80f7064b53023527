//! Everyone gets a turn, however busy the others keep a key.

use std::cell::OnceCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anabranch::{Builder, Database, Isolation, Result, Table, Transaction};

use crate::support::probe::{Action, Call, Probe, Sum, with_trap};
use crate::support::*;

/// Longer than a task blocks for a latch, and long enough that the threads' turns always overlap.
const HOLD: Duration = Duration::from_millis(1);

/// Runs `body` while each of these threads repeats `step` with no pause, and fails unless it ends
/// before they give up.
fn assert_finishes_against(threads: u64, step: impl Fn() + Sync, body: impl FnOnce() + Send) {
    let (started, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let deadline = Instant::now() + PATIENCE;
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                started.fetch_add(1, Ordering::Relaxed);
                while !is_done.load(Ordering::Relaxed) {
                    assert!(Instant::now() < deadline, "the other side starved");
                    step();
                }
            });
        }
        eventually("all have started", || started.load(Ordering::Relaxed) == threads);
        let outcome = scope.spawn(body).join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

fn commit_slowly(db: &Database, sums: &Table<Probe, Sum>, hold: Duration) {
    let tx = pending(db, |tx| tx.incr(sums, &Probe(0), 1));
    let hold = Action::Run(Box::new(move || thread::sleep(hold)));
    assert!(with_trap(Call::Apply, 0, hold, || tx.commit().unwrap()).1);
}

#[test]
fn readers_of_one_large_value_let_commits_iteration_checkpoints_and_closing_through() {
    on_both_kinds(&[Store::Memory, Store::MapSync, Store::JournalSync], |db, kind| {
        let (table, other): (Texts, _) = (kind.open(db, "texts"), counters(db));
        let page = |round: u64| round.to_string().repeat(16 << 10);
        commit(db, |tx| tx.put(&table, &0, page(0)));
        let read_slowly = || match db.snapshot().get_with(&table, &0, |_| thread::sleep(HOLD)) {
            Ok(found) => assert!(found.is_some()),
            closed => assert_fails!(closed, anabranch::Error::Closed),
        };
        assert_finishes_against(8, read_slowly, || {
            for round in 1..=3 {
                commit(db, |tx| tx.put(&table, &0, page(round)).and(tx.incr(&other, &0, 1)));
                assert_eq!(contents(db, &table), [(0, page(round))]);
                db.checkpoint().unwrap();
            }
            db.close().unwrap();
        });
    });
}

#[test]
fn slow_commits_to_one_key_let_its_readers_and_scanners_through() {
    on_both_kinds(Store::UNSYNCED, |db, kind| {
        let sums = kind.open::<Probe, Sum>(db, "sums");
        commit_slowly(db, &sums, HOLD);
        let older = db.snapshot();
        assert_finishes_against(
            4,
            || commit_slowly(db, &sums, HOLD),
            || {
                for _ in 0..5 {
                    // Every commit is an increment, so each snapshot must read its own timestamp.
                    for snapshot in [&older, &db.snapshot()] {
                        let count = snapshot.timestamp().get();
                        assert_eq!(snapshot.get(&sums, &Probe(0)).unwrap(), Some(count));
                        assert_eq!(entries(snapshot.iter(&sums)), [(Probe(0), count)]);
                    }
                }
            },
        );
    });
}

/// Runs `task` on an executor that is slower to poll it than a thread is to wake.
fn run_sluggishly<T>(task: impl Future<Output = T>) -> T {
    let mut task = pin!(task);
    pollster::block_on(poll_fn(|context| {
        thread::sleep(HOLD / 4);
        task.as_mut().poll(context)
    }))
}

#[test]
fn threads_with_long_commits_do_not_shut_out_a_task() {
    const TASKS: u64 = 10;
    on_both_kinds(&[Store::Memory, Store::JournalUncached], |db, kind| {
        let sums = kind.open::<Probe, Sum>(db, "sums");
        let long_commits = || read(db, &sums, &Probe(0)).unwrap_or(0) % (1 << 32);
        assert_finishes_against(
            3,
            || commit_slowly(db, &sums, 4 * HOLD),
            || {
                let mut overtakings = 0;
                for _ in 0..TASKS {
                    let before = long_commits();
                    let tx = pending(db, |tx| tx.incr(&sums, &Probe(0), 1 << 32));
                    run_sluggishly(tx.commit_async()).unwrap();
                    overtakings += long_commits() - before;
                }
                // A task that misses its moment, for want of a core, waits for one more commit.
                assert!(overtakings < 30 * TASKS, "{overtakings} commits overtook {TASKS}");
            },
        );
        assert_eq!(read(db, &sums, &Probe(0)).unwrap() >> 32, TASKS);
    });
}

#[test]
fn threads_with_long_commits_to_each_of_its_tables_do_not_shut_out_a_task() {
    const TABLES: u64 = 5;
    on(&[Store::Memory], |db, _| {
        let tables = Vec::from_iter((0..TABLES).map(|it| db.table(&it.to_string()).unwrap()));
        let next = AtomicU64::new(0);
        thread_local!(static OWN: OnceCell<u64> = const { OnceCell::new() });
        let keep_one_busy = || {
            let own = OWN.with(|own| *own.get_or_init(|| next.fetch_add(1, Ordering::Relaxed)));
            commit_slowly(db, &tables[(own % TABLES) as usize], 20 * HOLD);
        };
        assert_finishes_against(3 * TABLES, keep_one_busy, || {
            let tx =
                pending(db, |tx| tables.iter().try_for_each(|it| tx.incr(it, &Probe(0), 1 << 32)));
            run_sluggishly(tx.commit_async()).unwrap();
        });
        assert!(tables.iter().all(|table| read(db, table, &Probe(0)).unwrap() >> 32 == 1));
    });
}

type Body<'a> = &'a mut dyn FnMut(&mut Transaction) -> Result<()>;

/// The blocking form and the async one, which must behave alike.
const FORMS: [fn(&Database, Body<'_>) -> Result<()>; 2] = [
    |db, body| db.transact(Isolation::Snapshot, body),
    |db, body| pollster::block_on(db.transact_async(Isolation::Snapshot, body)),
];

/// Far fewer than the default, and enough for whoever is given a turn.
fn few_attempts(builder: Builder) -> Builder {
    builder.max_attempts(50)
}

#[test]
fn a_slow_transact_wins_against_quick_ones_that_never_pause() {
    for kind in Kind::BOTH {
        on_with(&[Store::Memory, Store::JournalSync], few_attempts, |db, _| {
            let table: Counters = kind.open(db, "counters");
            for transact in FORMS {
                let quick = || transact(db, &mut |tx| tx.incr(&table, &0, 1)).unwrap();
                // It loses unless the quick one is made to wait.
                let mut slow = |tx: &mut Transaction| {
                    let (seen, deadline) = (tx.get(&table, &0)?, Instant::now() + CHANCE);
                    while read(db, &table, &0) == seen && Instant::now() < deadline {
                        thread::sleep(HOLD);
                    }
                    tx.incr(&table, &0, 1 << 32)
                };
                assert_finishes_against(1, quick, || transact(db, &mut slow).unwrap());
                let by_hand = || _ = bump(db, &table, 0);
                assert_finishes_against(1, by_hand, || transact(db, &mut slow).unwrap());
            }
            assert_eq!(read(db, &table, &0).unwrap() >> 32, 4);
        });
    }
}

#[test]
fn each_of_256_threads_gets_a_number_from_one_register_under_sync() {
    const THREADS: u64 = 256;
    for (store, kind) in Store::SYNCED.iter().zip(Kind::BOTH) {
        on_with(&[*store], few_attempts, |db, _| {
            let (table, start): (Texts, _) =
                (kind.open(db, "texts"), std::sync::Barrier::new(THREADS as usize));
            let take_number = |tx: &mut Transaction| {
                let number = tx.get(&table, &0)?.map_or(0, |text| text.parse::<u64>().unwrap());
                tx.put(&table, &0, (number + 1).to_string()).map(|()| number)
            };
            let mut numbers = in_parallel(THREADS, |_| {
                start.wait();
                db.transact(Isolation::Causal, take_number).unwrap()
            });
            numbers.sort_unstable();
            assert!(numbers.into_iter().eq(0..THREADS));
        });
    }
}

#[test]
fn a_transact_nested_in_one_that_has_the_turn_ends() {
    /// Enough that the outer call is given a turn.
    const LOSSES: i64 = 8;
    in_parallel(2, |form| {
        on(&[Store::Memory], |db, _| {
            let (table, transact) = (counters(db), FORMS[form as usize]);
            let outer = transact(db, &mut |tx| {
                if tx.get(&table, &0)? < Some(LOSSES) {
                    transact(db, &mut |inner| inner.incr(&table, &0, 1))?;
                }
                tx.incr(&table, &0, 100)
            });
            outer.unwrap();
            assert_eq!(read(db, &table, &0), Some(LOSSES + 100));
        });
    });
}

#[test]
fn a_transact_keeps_its_turn_through_one_that_is_nested_in_it() {
    on_with(&[Store::Memory], few_attempts, |db, _| {
        let table = counters(db);
        for transact in FORMS {
            let mut slow = |tx: &mut Transaction| {
                transact(db, &mut |inner| inner.incr(&table, &1, 1))?;
                thread::sleep(CHANCE);
                tx.incr(&table, &0, 1 << 32)
            };
            let quick = || _ = bump(db, &table, 0);
            assert_finishes_against(1, quick, || transact(db, &mut slow).unwrap());
        }
        assert_eq!(read(db, &table, &0).unwrap() >> 32, 2);
    });
}

#[test]
fn a_transact_that_outlasts_its_turn_is_given_a_longer_one() {
    const LOSSES: u32 = 6;
    on_with(&[Store::Memory], few_attempts, |db, _| {
        let (table, mut attempts) = (counters(db), 0);
        let slow = |tx: &mut Transaction| {
            attempts += 1;
            if attempts <= LOSSES {
                bump(db, &table, 0);
            } else {
                thread::sleep(Duration::from_millis(1300));
            }
            tx.incr(&table, &0, 1 << 32)
        };
        let quick = || {
            bump(db, &table, 0);
            thread::sleep(HOLD);
        };
        assert_finishes_against(1, quick, || db.transact(Isolation::Snapshot, slow).unwrap());
        assert_eq!(read(db, &table, &0).unwrap() >> 32, 1);
    });
}
