//! Removing any one sync from the engine loses data, and the tests notice.

use std::collections::BTreeSet;

use super::fixture::{append_each, files_named, list, open, try_open};
use super::harness::{Ending, SOLO, Settings, Sweep};
use super::layout::batches;
use super::moving::loss_in_a_spill;
use crate::testing::simulated_disk::{Fault, SimulatedDisk, Survival, SyncSite};

fn sweep(ending: Ending) -> Sweep {
    Sweep::new(Settings::DEFAULT, SOLO, Fault::Kill, ending)
}

fn loss_in_a_crash(ignored_site: Option<SyncSite>) -> Option<String> {
    let loss = |ending| Sweep { ignored_site, ..sweep(ending) }.run().err();
    let endings = [Ending::PowerFailure(Survival::Nothing), Ending::Kill];
    endings.into_iter().find_map(loss).map(|violation| violation.to_string())
}

/// Whether the last batch of a closed database can rot and be taken for a torn tail.
fn loss_after_a_close(ignored_site: Option<SyncSite>) -> Option<String> {
    let disk = SimulatedDisk::new(0);
    ignored_site.inspect(|site| disk.ignore_syncs_from(site));
    let db = open(&disk);
    append_each(&db, 0..2);
    db.close().unwrap();
    disk.fail_power(Survival::Nothing);

    let path = files_named(&disk, "segment-").pop()?;
    let mut bytes = disk.files().remove(&path)?;
    let last = batches(&bytes).into_iter().rfind(|batch| !batch.is_seal)?;
    bytes[last.payload.start] ^= 1;
    disk.tamper(&path, Some(&bytes));
    Some(format!(
        "a damaged batch was dropped in silence, leaving {:?}",
        list(&try_open(&disk).ok()?)
    ))
}

fn loss(ignored_site: Option<SyncSite>) -> Option<String> {
    [loss_after_a_close, loss_in_a_spill, loss_in_a_crash]
        .iter()
        .find_map(|loss| loss(ignored_site))
}

#[test]
fn ignoring_any_one_sync_loses_data() {
    assert_eq!(loss(None), None);
    let sites_under = |settings| Sweep { settings, ..sweep(Ending::Kill) }.sync_sites().unwrap();
    let sites: BTreeSet<_> = Settings::all().flat_map(sites_under).collect();
    // Without `#[track_caller]` on a wrapper, its callers would pass for one site.
    assert!(sites.len() >= 5, "too few sites: {sites:#?}");
    for site in sites {
        let loss = loss(Some(site));
        println!("{site}: {}", loss.unwrap_or_else(|| panic!("nothing needs the sync at {site}")));
    }
}
