//! A fault at every operation of dropping, renaming and migrating a table.

use super::fixture::{
    ON_DEMAND, STORES, Trail, append, append_each, cut_power, list, open, started,
};
use super::harness::{Prefixes, Step};
use crate::{Database, NewRows, OldRow, Result};

/// Each table's name and list.
type Lists = Vec<(String, Vec<u32>)>;

fn lists(db: &Database) -> Lists {
    let list = |name: &str| db.snapshot().get(&db.table::<u8, Trail>(name)?, &0);
    db.tables()
        .into_iter()
        .map(|name| (name.clone(), list(&name).unwrap().unwrap_or_default()))
        .collect()
}

fn only(name: &str, list: &[u32]) -> Lists {
    vec![(name.to_owned(), list.to_vec())]
}

fn push(db: &Database, name: &str, number: u32) -> Result<()> {
    let table = db.table::<u8, Trail>(name)?;
    db.write(|tx| tx.update(&table, &0, vec![number]))
}

fn sweep(steps: &[(Step<'_>, Lists)]) {
    for store in STORES {
        let prepare = &|db: &Database| {
            append_each(db, [1, 2]);
            Ok(())
        };
        let (settings, at_first) = (&store, only("trail", &[1, 2]));
        Prefixes { settings, prepare, steps, at_first, observe: &lists }.sweep();
    }
}

#[test]
fn a_drop_is_whole_and_its_rows_never_come_back() {
    let keep = |_: OldRow<'_, u8, Trail>, _: &mut NewRows<u8, Trail>| Ok(());
    sweep(&[
        (&|db| push(db, "trail", 3), only("trail", &[1, 2, 3])),
        (&|db| db.drop_table("trail"), vec![]),
        (&|db| db.checkpoint(), vec![]),
    ]);
    sweep(&[
        (&|db| db.migrate("trail", 1, keep).map(drop), only("trail", &[])),
        (&|db| push(db, "trail", 3), only("trail", &[3])),
        (&|db| db.drop_table("trail"), vec![]),
    ]);
}

#[test]
fn a_renamed_table_has_one_name_and_all_its_rows() {
    sweep(&[
        (&|db| db.rename_table("trail", "path"), only("path", &[1, 2])),
        (&|db| push(db, "path", 3), only("path", &[1, 2, 3])),
        (&|db| db.rename_table("path", "road"), only("road", &[1, 2, 3])),
        (&|db| push(db, "road", 4), only("road", &[1, 2, 3, 4])),
    ]);
}

#[test]
fn a_migration_leaves_all_old_or_all_new() {
    let multiply = |db: &Database| {
        let convert = |old: OldRow<'_, u8, Trail>, new: &mut NewRows<u8, Trail>| {
            db.checkpoint()?;
            old.value()?.iter().try_for_each(|number| new.update(0, vec![10 * number]))
        };
        db.migrate("trail", 1, convert).map(drop)
    };
    sweep(&[
        (&multiply, only("trail", &[10, 20])),
        (&|db| push(db, "trail", 3), only("trail", &[10, 20, 3])),
        (&multiply, only("trail", &[10, 20, 3])),
        (&|db| db.checkpoint(), only("trail", &[10, 20, 3])),
    ]);
}

#[test]
fn a_drop_makes_the_commits_before_it_durable() {
    let (disk, db) = started(0, |builder| builder.durability(ON_DEMAND));
    push(&db, "copied", 7).unwrap();
    append(&db, 7).unwrap();
    db.drop_table("copied").unwrap();
    cut_power(&disk, db);
    assert_eq!(list(&open(&disk)), [7]);
}
