//! A read, a commit, a crash and a fault at each step by which the journal store moves its values.

use std::collections::BTreeMap;

use super::fixture::{DIR, Trail, assert_fails, builder, cut_power, files_named, wait_until};
use crate::sync::thread;
use crate::testing::simulated_disk::{Call, Fault, SimulatedDisk, Survival, SyncSite};
use crate::types::Register;
use crate::{Builder, Database, Error, Result, Retention, Snapshot, StoreKind, Table};

const KEYS: u8 = 24;
/// In each text, so that a checkpoint of them all is not small.
const TEXT_BYTES: usize = 300;

/// Each key's text and list.
type Rows = BTreeMap<u8, (Option<String>, Vec<u32>)>;

/// A database with two open tables and one that is not, and what each snapshot of it must show.
struct Scene {
    disk: SimulatedDisk,
    db: Database,
    rows: Rows,
    /// It reads versions that the checkpoint leaves out.
    old: (Snapshot, Rows),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Whole,
    Increment,
}

fn settings(disk: &SimulatedDisk) -> Builder {
    let builder = builder(disk).store(StoreKind::Journal).retention(Retention::Latest);
    builder.cache_bytes(0).segment_bytes(8 << 10)
}

fn texts(db: &Database, name: &str) -> Table<u8, Register<String>> {
    db.table(name).unwrap()
}

fn lists(db: &Database) -> Table<u8, Trail> {
    db.table("lists").unwrap()
}

fn text(key: u8, round: u32) -> String {
    format!("{key}/{round:TEXT_BYTES$}")
}

fn write(
    db: &Database,
    rows: &mut Rows,
    keys: impl Iterator<Item = u8> + Clone,
    round: u32,
) -> Result<()> {
    let (texts, lists) = (texts(db, "texts"), lists(db));
    db.write(|tx| {
        keys.clone().try_for_each(|key| {
            tx.put(&texts, &key, text(key, round)).and(tx.update(&lists, &key, vec![round]))
        })
    })?;
    for key in keys {
        let (stored, list) = rows.entry(key).or_default();
        *stored = Some(text(key, round));
        list.push(round);
    }
    Ok(())
}

fn delete(db: &Database, rows: &mut Rows, key: u8) {
    db.write(|tx| tx.delete(&texts(db, "texts"), &key)).unwrap();
    rows.entry(key).or_default().0 = None;
}

fn read(db: &Database, snapshot: &Snapshot) -> Rows {
    let (texts, lists) = (texts(db, "texts"), lists(db));
    let row =
        |key| (snapshot.get(&texts, &key).unwrap(), snapshot.get(&lists, &key).unwrap().unwrap());
    (0..KEYS).map(|key| (key, row(key))).collect()
}

fn read_unopened(db: &Database) -> Result<()> {
    let table = db.table::<u8, Register<String>>("unopened")?;
    assert_eq!(db.snapshot().get(&table, &0)?, Some(text(0, 0)));
    Ok(())
}

impl Scene {
    /// Its next checkpoint is of this kind, and folds, spills and removes.
    fn before(kind: Kind, seed: u64) -> Self {
        let (disk, mut rows) = (SimulatedDisk::new(seed), Rows::new());
        let db = settings(&disk).open(DIR).unwrap();
        write(&db, &mut rows, 0..KEYS, 1).and_then(|()| db.checkpoint()).unwrap();
        db.write(|tx| tx.put(&texts(&db, "unopened"), &0, text(0, 0))).unwrap();
        db.close().unwrap();

        let db = settings(&disk).open(DIR).unwrap();
        write(&db, &mut rows, 0..2, 2).unwrap();
        let old = (db.snapshot(), rows.clone());
        write(&db, &mut rows, 1..if kind == Kind::Whole { KEYS } else { 3 }, 3).unwrap();
        write(&db, &mut rows, 1..2, 4).unwrap();
        delete(&db, &mut rows, 3);
        Self { disk, db, rows, old }
    }

    #[track_caller]
    fn assert_readable(&self) {
        assert_eq!(read(&self.db, &self.db.snapshot()), self.rows);
        assert_eq!(read(&self.db, &self.old.0), self.old.1);
    }

    /// On a copy of the disk, with each store.
    #[track_caller]
    fn assert_recoverable(&self, seed: u64) {
        for (store, survival) in
            [(StoreKind::Journal, Survival::Random), (StoreKind::Map, Survival::Nothing)]
        {
            let copy = self.disk.fork(seed);
            copy.fail_power(survival);
            let db = settings(&copy).store(store).open(DIR).unwrap();
            assert_eq!(read(&db, &db.snapshot()), self.rows);
            read_unopened(&db).unwrap();
        }
    }

    #[track_caller]
    fn assert_has_only(&self, kind: Kind) {
        let count = |prefix| files_named(&self.disk, prefix).len();
        let increments = usize::from(kind == Kind::Increment);
        assert_eq!(["checkpoint-", "increment-", "segment-"].map(count), [1, increments, 1]);
        assert_eq!(count("anabranch.spill"), 0);
    }
}

/// Stops a checkpoint before each of its operations on the disk, and calls `at_step` with the number of that.
fn step_through(scene: &mut Scene, mut at_step: impl FnMut(&mut Scene, u64)) -> u64 {
    let is_checkpointer = || thread::current().name() == Some("stepped");
    let (stall, db) = (scene.disk.stall(move |_| is_checkpointer()), scene.db.clone());
    let named = thread::Builder::new().name("stepped".to_owned());
    let checkpointer = named.spawn(move || db.checkpoint()).unwrap();
    let mut steps = 0;
    loop {
        wait_until(|| stall.is_reached() || checkpointer.is_finished());
        if !stall.is_reached() {
            checkpointer.join().unwrap().unwrap();
            return steps;
        }
        at_step(scene, steps);
        stall.let_one_pass();
        steps += 1;
    }
}

#[test]
fn at_each_step_every_snapshot_reads_the_same_and_a_crash_loses_nothing() {
    for kind in [Kind::Whole, Kind::Increment] {
        let mut scene = Scene::before(kind, 0);
        let steps = step_through(&mut scene, |scene, step| {
            scene.assert_readable();
            scene.assert_recoverable(step);
        });
        assert!(steps > 40, "{steps} steps");
        scene.assert_has_only(kind);
        scene.assert_readable();
        read_unopened(&scene.db).unwrap();
    }
}

#[test]
fn at_each_step_a_table_can_be_opened_and_a_commit_can_build_on_what_is_moving() {
    for kind in [Kind::Whole, Kind::Increment] {
        for chosen in 0.. {
            let (mut scene, mut writer) = (Scene::before(kind, chosen), None);
            let steps = step_through(&mut scene, |scene, step| {
                if step == chosen {
                    read_unopened(&scene.db).unwrap();
                    // On a thread, since it must wait if the journal is being rotated.
                    let (db, mut rows) = (scene.db.clone(), scene.rows.clone());
                    let commits = db.stats().commits;
                    writer =
                        Some(thread::spawn(move || write(&db, &mut rows, 0..4, 5).map(|()| rows)));
                    wait_until(|| scene.db.stats().commits > commits);
                }
            });
            let Some(writer) = writer.filter(|_| chosen < steps) else { break };
            scene.rows = writer.join().unwrap().unwrap();
            scene.assert_readable();
            scene.assert_recoverable(chosen);
            scene.db.checkpoint().unwrap();
            scene.assert_readable();
            read_unopened(&scene.db).unwrap();
        }
    }
}

#[test]
fn after_any_fault_at_any_step_all_still_reads_and_a_later_checkpoint_finishes_the_work() {
    for (kind, fault) in [Kind::Whole, Kind::Increment]
        .into_iter()
        .flat_map(|it| Fault::ALL.map(|fault| (it, fault)))
    {
        for spared in 0.. {
            let mut scene = Scene::before(kind, spared as u64);
            scene.disk.inject(fault, spared, |_| true);
            let outcome = scene.db.checkpoint();
            if scene.disk.struck().is_none() {
                assert!(outcome.is_ok() && spared > 2, "{fault:?} struck {spared} times");
                break;
            }
            assert!(
                matches!(outcome, Ok(()) | Err(Error::Io { .. } | Error::Halted { .. })),
                "{outcome:?}"
            );
            scene.assert_recoverable(spared as u64);
            if fault == Fault::Kill {
                continue;
            }
            // What a failed sync left only in the cache must not be all there is.
            scene.disk.evict();
            scene.assert_readable();
            if write(&scene.db, &mut scene.rows, 0..1, 5).is_ok() {
                scene.db.checkpoint().unwrap();
                scene.disk.evict();
                scene.assert_readable();
                scene.assert_recoverable(spared as u64);
            }
            read_unopened(&scene.db).unwrap();
        }
    }
}

#[test]
fn layers_merge_with_no_new_commit_once_an_old_snapshot_ends_and_a_fault_then_loses_nothing() {
    for (fault, spared) in
        [Fault::Error, Fault::LateError].into_iter().flat_map(|it| (0..60).map(move |n| (it, n)))
    {
        let mut scene = Scene::before(Kind::Increment, spared as u64);
        (4..KEYS).for_each(|key| delete(&scene.db, &mut scene.rows, key));
        scene.db.checkpoint().unwrap();
        scene.assert_has_only(Kind::Increment);

        scene.old = (scene.db.snapshot(), scene.rows.clone());
        scene.disk.inject(fault, spared, |_| true);
        let is_struck = scene.db.checkpoint().is_err();
        scene.assert_recoverable(spared as u64);
        scene.disk.inject(fault, usize::MAX, |_| true);
        if is_struck {
            scene.db.checkpoint().unwrap();
        }
        assert_eq!(files_named(&scene.disk, "increment-").len(), 0, "{fault:?} after {spared}");
        scene.assert_readable();
        scene.assert_recoverable(spared as u64);
    }
}

/// Flips a bit of the text that `key` got in `round`, in the one file with this prefix.
fn damage(scene: &Scene, prefix: &str, key: u8, round: u32) -> std::path::PathBuf {
    let file = files_named(&scene.disk, prefix).remove(0);
    let (mut bytes, text) = (scene.disk.files().remove(&file).unwrap(), text(key, round));
    let start = bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap();
    bytes[start + 20] ^= 1;
    scene.disk.tamper(&file, Some(&bytes));
    file
}

#[test]
fn damage_to_a_moved_value_names_its_file_and_heals_once_the_row_is_replaced() {
    for (prefix, key, round) in [("checkpoint-", 9, 1), ("increment-", 2, 3)] {
        let mut scene = Scene::before(Kind::Increment, 0);
        read_unopened(&scene.db).and_then(|()| scene.db.checkpoint()).unwrap();
        let (file, table) = (damage(&scene, prefix, key, round), texts(&scene.db, "texts"));
        assert_fails!(scene.db.snapshot().get(&table, &key), Error::Corrupt { path, .. } if *path == file);
        assert_eq!(scene.db.snapshot().get(&table, &0).unwrap(), Some(text(0, 2)));
        assert_fails!(scene.db.checkpoint(), Error::Corrupt { path, .. } if *path == file);
        write(&scene.db, &mut scene.rows, 0..1, 5).unwrap();
        assert_fails!(scene.db.checkpoint(), Error::Corrupt { path, .. } if *path == file);

        scene.old = (scene.db.snapshot(), Rows::new());
        write(&scene.db, &mut scene.rows, key..=key, 6).unwrap();
        scene.old = (scene.db.snapshot(), scene.rows.clone());
        scene.db.checkpoint().unwrap();
        scene.assert_has_only(Kind::Whole);
        scene.assert_readable();
        scene.assert_recoverable(0);
    }
}

#[test]
fn a_damaged_value_that_only_an_old_snapshot_reads_keeps_its_file_and_the_rest_is_spilled() {
    let scene = Scene::before(Kind::Increment, 0);
    let stall = scene.disk.stall(|operation| operation.is(Call::Rename, "increment-"));
    let file = thread::scope(|scope| {
        let checkpointer = scope.spawn(|| scene.db.checkpoint());
        stall.await_arrival();
        let file = damage(&scene, "segment-", 1, 2);
        drop(stall);
        checkpointer.join().unwrap().unwrap();
        file
    });
    let table = texts(&scene.db, "texts");
    assert_fails!(scene.old.0.get(&table, &1), Error::Corrupt { path, .. } if *path == file);
    assert_eq!(read(&scene.db, &scene.db.snapshot()), scene.rows);
    scene.assert_recoverable(0);
    scene.db.close().unwrap();
    scene.assert_has_only(Kind::Increment);
}

#[test]
fn a_layer_that_is_cut_short_or_removed_is_named_by_a_read() {
    for bytes in [Some(&[0; 512][..]), None] {
        let Scene { disk, db, .. } = Scene::before(Kind::Increment, 0);
        db.checkpoint().unwrap();
        cut_power(&disk, db);
        let db = settings(&disk).open(DIR).unwrap();
        let (table, file) = (texts(&db, "texts"), files_named(&disk, "increment-").remove(0));
        disk.tamper(&file, bytes);
        assert_fails!(
            db.snapshot().get(&table, &2),
            Error::Corrupt { path, .. } | Error::MissingFile { path } if *path == file
        );
    }
}

#[test]
fn a_missing_file_heals_once_its_rows_are_replaced() {
    let disk = SimulatedDisk::new(0);
    let put = |db: &Database, key| db.write(|tx| tx.put(&texts(db, "texts"), &key, text(key, 1)));
    let db = settings(&disk).open(DIR).unwrap();
    put(&db, 0).and_then(|()| db.checkpoint()).and_then(|()| put(&db, 1)).unwrap();
    let (table, file) = (texts(&db, "texts"), files_named(&disk, "checkpoint-").remove(0));
    disk.tamper(&file, None);
    assert_fails!(db.snapshot().get(&table, &0), Error::MissingFile { path } if *path == file);
    assert_fails!(db.checkpoint(), Error::MissingFile { path } if *path == file);

    db.write(|tx| tx.delete(&table, &0)).and_then(|()| db.checkpoint()).unwrap();
    cut_power(&disk, db);
    let db = settings(&disk).open(DIR).unwrap();
    let found = [0, 1].map(|key| db.snapshot().get(&texts(&db, "texts"), &key).unwrap());
    assert_eq!(found, [None, Some(text(1, 1))]);
}

#[test]
fn a_checkpoint_goes_on_reporting_damage_for_as_long_as_the_retention_keeps_it() {
    for retention in [Retention::Everything, Retention::Timestamps(3)] {
        let Scene { disk, db, rows, old } = Scene::before(Kind::Increment, 0);
        db.close().unwrap();
        let db = settings(&disk).retention(retention).open(DIR).unwrap();
        let mut scene = Scene { disk, db, rows, old };
        read_unopened(&scene.db).unwrap();
        let (table, _) = (texts(&scene.db, "texts"), lists(&scene.db));
        let file = damage(&scene, "checkpoint-", 9, 1);
        assert_fails!(scene.db.snapshot().get(&table, &9), Error::Corrupt { .. });
        for round in 5..8 {
            write(&scene.db, &mut scene.rows, 9..10, round).unwrap();
            assert_fails!(scene.db.checkpoint(), Error::Corrupt { path, .. } if *path == file);
        }
        write(&scene.db, &mut scene.rows, 9..10, 8).unwrap();
        assert_eq!(scene.db.checkpoint().is_ok(), retention != Retention::Everything);
        cut_power(&scene.disk, scene.db);
        assert_eq!(settings(&scene.disk).open(DIR).is_ok(), retention != Retention::Everything);
    }
}

/// Whether the device can fail to take the spill file, and an old snapshot lose its values for that.
pub(super) fn loss_in_a_spill(ignored_site: Option<SyncSite>) -> Option<String> {
    (0..8).find_map(|seed| {
        let scene = Scene::before(Kind::Whole, seed);
        read_unopened(&scene.db).unwrap();
        ignored_site.inspect(|site| scene.disk.ignore_syncs_from(site));
        scene.disk.inject(Fault::Error, 0, |operation| operation.is(Call::Sync, "anabranch.spill"));
        let _ = scene.db.checkpoint();
        scene.disk.evict();
        let table = texts(&scene.db, "texts");
        let error = (0..KEYS).find_map(|key| scene.old.0.get(&table, &key).err())?;
        Some(format!("an old snapshot was told: {error}"))
    })
}
