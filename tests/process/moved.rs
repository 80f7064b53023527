//! A handle stays with the directory that it locked, wherever its path comes to lead.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anabranch::{Builder, Database, Error};

use crate::files::{fingerprint, last_segment};
use crate::rows::*;
use crate::stages::alone;

/// Makes `path` lead to `other`, and gives where the first database and the other then are.
type Redirect = fn(path: &Path, other: &Path) -> [PathBuf; 2];

/// On each store, opens the path that `place` gives in an empty directory, and then redirects it.
fn stays_with_its_directory(place: fn(&Path) -> PathBuf, redirect: Redirect) {
    alone(|root| {
        for builder in [Database::builder(), never_syncing(), journal_store()] {
            let root = tempfile::tempdir_in(root).unwrap();
            check(builder.segment_bytes(4 << 10), root.path(), &place(root.path()), redirect);
        }
    });
}

fn check(builder: Builder, root: &Path, path: &Path, redirect: Redirect) {
    let (other, copy) = (root.join("other"), root.join("copy"));
    let first_run = builder.clone().open(path).unwrap();
    put_each(&first_run, &rows(&first_run), 0..5);
    // A backup has the same salt and file names, so nothing in it looks foreign.
    first_run.backup(&other).unwrap();
    put_each(&first_run, &rows(&first_run), 5..20);
    first_run.close().unwrap();

    let db = builder.open(path).unwrap();
    let untouched = fingerprint(&other);
    let [own, other] = redirect(path, &other);
    let segment = last_segment(&own);
    let table = rows(&db);
    assert_holds(&db, &table, 0..20);
    put_each(&db, &table, 20..40);
    db.sync().unwrap();
    put_each(&db, &open_table(&db, "new").unwrap(), 0..1);
    db.checkpoint().unwrap();
    put_each(&db, &table, 40..41);
    assert_holds(&db, &table, 0..41);
    db.backup(&copy).unwrap();
    assert_fails!(Database::open(&own), Error::Locked { .. });
    db.close().unwrap();

    assert_eq!(fingerprint(&other), untouched);
    assert!(last_segment(&own) > segment);
    assert_opens_with(&other, 0..5);
    for dir in [own, copy] {
        let db = Database::open(dir).unwrap();
        assert_holds(&db, &rows(&db), 0..41);
        assert_holds(&db, &open_table(&db, "new").unwrap(), 0..1);
    }
}

#[test]
fn a_handle_stays_with_its_directory_when_a_symlink_is_repointed() {
    stays_with_its_directory(
        |root| {
            fs::create_dir(root.join("data")).unwrap();
            symlink("data", root.join("current")).unwrap();
            root.join("current")
        },
        |link, other| {
            let own = link.canonicalize().unwrap();
            fs::remove_file(link).unwrap();
            symlink(other, link).unwrap();
            [own, other.to_owned()]
        },
    );
}

#[test]
fn a_handle_follows_its_directory_when_it_is_renamed() {
    stays_with_its_directory(
        |root| root.join("data"),
        |path, other| {
            let own = path.with_file_name("aside");
            fs::rename(path, &own).unwrap();
            [own, other.to_owned()]
        },
    );
}

#[test]
fn a_handle_follows_its_directory_when_a_backup_takes_its_name() {
    stays_with_its_directory(
        |root| root.join("data"),
        |path, other| {
            let own = path.with_file_name("aside");
            fs::rename(path, &own).unwrap();
            fs::rename(other, path).unwrap();
            [own, path.to_owned()]
        },
    );
}

#[test]
fn a_handle_follows_its_directory_when_the_parent_is_swapped() {
    stays_with_its_directory(
        |root| root.join("release/data"),
        |path, other| {
            let parent = path.parent().unwrap();
            let aside = parent.with_file_name("aside");
            fs::rename(parent, &aside).unwrap();
            fs::create_dir(parent).unwrap();
            fs::rename(other, path).unwrap();
            [aside.join("data"), path.to_owned()]
        },
    );
}

#[test]
fn a_handle_with_a_relative_path_stays_when_the_working_directory_changes() {
    stays_with_its_directory(
        |root| {
            fs::create_dir(root.join("home")).unwrap();
            env::set_current_dir(root.join("home")).unwrap();
            "other".into()
        },
        |path, other| {
            let own = path.canonicalize().unwrap();
            env::set_current_dir(other.parent().unwrap()).unwrap();
            [own, other.to_owned()]
        },
    );
}
