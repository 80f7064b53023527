//! A handle whose files are gone halts, and leaves alone whatever has taken their place.

use std::fs;
use std::path::{Path, PathBuf};

use anabranch::{Builder, Database, Error};

use crate::files::{fingerprint, named};
use crate::rows::*;
use crate::stages::alone;

/// An open database with ten synced rows, and a backup of the first five.
struct Scene {
    db: Database,
    table: Rows,
    dir: PathBuf,
    backup: PathBuf,
}

impl Scene {
    fn new(builder: Builder, root: &Path) -> Self {
        let root = tempfile::tempdir_in(root).unwrap().keep();
        let (dir, backup) = (root.join("data"), root.join("backup"));
        let db = builder.open(&dir).unwrap();
        let table = rows(&db);
        put_each(&db, &table, 0..5);
        db.backup(&backup).unwrap();
        put_each(&db, &table, 5..10);
        db.sync().unwrap();
        Self { db, table, dir, backup }
    }

    fn remove_directory(&self) {
        fs::remove_dir_all(&self.dir).unwrap();
    }

    fn move_directory_in(&self) {
        self.remove_directory();
        fs::rename(&self.backup, &self.dir).unwrap();
    }

    fn move_files_in(&self) {
        assert!(self.backup.join("anabranch.lock").exists());
        for file in named(&self.backup, "") {
            fs::rename(&file, self.dir.join(file.file_name().unwrap())).unwrap();
        }
    }

    fn assert_next_commit_fails(&self) {
        let outcome = put(&self.db, &self.table, 10);
        assert_fails!(outcome, Error::Halted { .. } | Error::OutcomeUnknown { .. });
    }

    fn assert_halted(&self) {
        assert_fails!(put(&self.db, &self.table, 11), Error::Halted { .. });
        assert_holds(&self.db, &self.table, 0..10);
        assert_fails!(self.db.close(), Error::Halted { .. });
    }
}

const RESTORES: [fn(&Scene); 2] = [Scene::move_directory_in, Scene::move_files_in];

#[test]
fn no_synced_commit_is_acknowledged_once_the_directory_is_removed() {
    alone(|root| {
        let scene = Scene::new(Database::builder(), root);
        scene.remove_directory();
        scene.assert_next_commit_fails();
        scene.assert_halted();
        assert!(!scene.dir.exists());
    });
}

#[test]
fn sync_fails_for_a_commit_whose_directory_was_removed_before_it_was_written() {
    alone(|root| {
        let scene = Scene::new(never_syncing(), root);
        put(&scene.db, &scene.table, 10).unwrap();
        scene.remove_directory();
        assert_fails!(scene.db.sync(), Error::Halted { .. } | Error::OutcomeUnknown { .. });
        assert_fails!(scene.db.close(), Error::Halted { .. });
    });
}

#[test]
fn an_idle_handle_halts_with_no_call_when_its_files_are_removed_or_replaced() {
    alone(|root| {
        for lose_files in [Scene::remove_directory, Scene::move_files_in] {
            let scene = Scene::new(never_syncing(), root);
            // A feed hears of the halt without giving the journal a reason to look.
            let (_, mut feed) = scene.db.watch(&scene.table).unwrap();
            lose_files(&scene);
            assert_fails!(feed.recv(), Error::Halted { .. });
            scene.assert_halted();
        }
    });
}

#[test]
fn whichever_call_comes_first_leaves_a_backup_that_was_moved_in_untouched() {
    let first_calls: [fn(&Scene); 4] = [
        |scene| assert!(scene.db.checkpoint().is_err()),
        |scene| assert!(open_table(&scene.db, "new").is_err()),
        Scene::assert_next_commit_fails,
        |_| {},
    ];
    alone(|root| {
        for restore in RESTORES {
            for first_call in first_calls {
                let scene = Scene::new(Database::builder(), root);
                restore(&scene);
                let untouched = fingerprint(&scene.dir);
                first_call(&scene);
                assert_fails!(scene.db.close(), Error::Halted { .. });
                assert_eq!(fingerprint(&scene.dir), untouched);
                assert_opens_with(&scene.dir, 0..5);
            }
        }
    });
}

#[test]
fn dropping_the_old_handle_does_not_disturb_a_restored_backup_that_is_already_open() {
    alone(|root| {
        for restore in RESTORES {
            let scene = Scene::new(never_syncing(), root);
            // Left for the drop to write.
            put(&scene.db, &scene.table, 10).unwrap();
            restore(&scene);
            let restored = Database::open(&scene.dir).unwrap();
            put_each(&restored, &rows(&restored), 5..7);
            let untouched = fingerprint(&scene.dir);
            drop(scene.db);
            assert_eq!(fingerprint(&scene.dir), untouched);
            assert_fails!(Database::open(&scene.dir), Error::Locked { .. });
            restored.close().unwrap();
            assert_opens_with(&scene.dir, 0..7);
        }
    });
}
