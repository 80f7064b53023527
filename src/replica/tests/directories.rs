//! A replica's directory, and the ways in and out of a cluster.

use std::fs;
use std::path::Path;
use std::time::Duration;

use super::{Divergence, Member, Network, assert_fails, divergence, latest};
use crate::replica::memory::Contents;
use crate::replica::snapshot::Snapshot;
use crate::sync::Arc;
use crate::testing::simulated_disk::{Fault, SimulatedDisk, Survival};
use crate::types::{Counter, Set};
use crate::{Database, Error};

const FILE: &str = "anabranch.replica";

fn in_directory(network: &Network, dir: &Path) -> crate::Result<Member> {
    Member::try_join(network, |it| it.directory(dir))
}

#[test]
fn a_restart_needs_no_download_and_a_stale_or_damaged_directory_is_passed_over() {
    let (network, dir) = (Network::new(), tempfile::tempdir().unwrap());
    let member = in_directory(&network, dir.path()).unwrap();
    assert_fails!(in_directory(&network, dir.path()), Error::Locked { .. });
    member.bump(0).unwrap();
    member.trim();
    member.db.close().unwrap();
    let stale = fs::read(dir.path().join(FILE)).unwrap();
    network.contents().snapshots.clear();

    let member = in_directory(&network, dir.path()).unwrap();
    member.bump(0).unwrap();
    member.trim();
    member.db.close().unwrap();
    for bytes in [&stale[..], &stale[1..]] {
        fs::write(dir.path().join(FILE), bytes).unwrap();
        assert_eq!(in_directory(&network, dir.path()).unwrap().count(0), Some(2));
    }
}

#[test]
fn neither_kind_of_database_takes_the_others_directory() {
    let (network, [own, plain]) = (Network::new(), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let member = in_directory(&network, own.path()).unwrap();
    member.line.crash(&member.db);
    drop(member);
    for opened in [Database::open(own.path()), Database::open_read_only(own.path())] {
        assert_fails!(opened, error @ Error::ForeignFile { .. } if error.to_string().contains("a replica's"));
    }
    assert_eq!(
        divergence(in_directory(&Network::new(), own.path()).err().unwrap()),
        Divergence::LostLog
    );
    drop(Database::open(plain.path()).unwrap());
    assert_fails!(in_directory(&network, plain.path()), Error::ForeignFile { .. });
}

#[test]
fn a_database_seeds_a_cluster_and_a_backup_takes_it_out_again() {
    let (network, [seed, backup]) =
        (Network::new(), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let plain = network.settings(0).open(seed.path()).unwrap();
    let (counters, sets) = (
        plain.table::<u64, Counter>("counters").unwrap(),
        plain.table::<u8, Set<u8>>("sets").unwrap(),
    );
    (0..3).for_each(|element| plain.write(|tx| tx.add(&sets, &0, element)).unwrap());
    plain
        .write(|tx| tx.incr(&counters, &0, 5).and(tx.expire(&counters, &0, Duration::from_secs(9))))
        .unwrap();
    let seeded =
        || Member::try_join(&network, |it| it.table::<u8, Set<u8>>("sets").seed(seed.path()));
    assert_fails!(seeded(), Error::Locked { .. });
    plain.close().unwrap();
    assert_fails!(Member::try_join(&network, |it| it.seed(seed.path())), Error::Undeclared { .. });
    assert_fails!(
        Member::try_join(&network, |it| it.seed(backup.path())),
        Error::MissingFile { .. }
    );

    let founder = seeded().unwrap();
    assert_eq!(divergence(seeded().err().unwrap()), Divergence::AlreadyFounded);
    let other = Member::join_with(&network, |it| it.table::<u8, Set<u8>>("sets"));
    other.db.write(|tx| tx.remove(&other.db.table::<u8, Set<u8>>("sets")?, &0, 1)).unwrap();
    founder.bump(0).unwrap();
    founder.db.backup(backup.path()).unwrap();

    let copy = network.settings(0).open(backup.path()).unwrap();
    let counters = copy.table::<u64, Counter>("counters").unwrap();
    assert_eq!(latest(&copy, &counters, &0), Some(6));
    assert_eq!(
        copy.snapshot().deadline(&counters, &0).unwrap(),
        Some(network.now() + Duration::from_secs(9))
    );
    assert!(
        latest(&copy, &copy.table::<u8, Set<u8>>("sets").unwrap(), &0).unwrap().iter().eq(&[0, 2])
    );
}

#[test]
fn after_a_lost_log_a_directory_is_refused_and_can_seed_a_new_cluster() {
    let (network, dir) = (Network::new(), tempfile::tempdir().unwrap());
    let member = in_directory(&network, dir.path()).unwrap();
    [0, 0, 1].iter().for_each(|key| _ = member.bump(*key).unwrap());
    member.db.write(|tx| tx.delete(&member.counters, &1)).unwrap();
    let cause = || divergence(in_directory(&network, dir.path()).err().unwrap());
    network.cut_tail(3);
    assert!(member.bump(9).is_err() && member.db.close().is_err());
    assert_eq!(cause(), Divergence::Rewritten);
    *network.contents() = Contents::default();
    assert_eq!(cause(), Divergence::LostLog);

    let founder = Member::join_with(&network, |it| it.seed(dir.path()));
    assert_eq!([0, 1].map(|key| founder.count(key)), [Some(2), None]);
    assert_eq!(cause(), Divergence::OtherCluster);
}

#[test]
fn a_directory_whose_first_join_failed_can_found_a_cluster() {
    let (foreign, dir) = (Network::new(), tempfile::tempdir().unwrap());
    foreign.append(b"foreign"[..].into());
    assert_eq!(
        divergence(in_directory(&foreign, dir.path()).err().unwrap()),
        Divergence::Unreadable
    );
    assert_eq!(in_directory(&Network::new(), dir.path()).unwrap().count(0), None);
}

#[test]
fn a_replica_that_halts_at_a_foreign_message_leaves_a_seed_with_every_commit() {
    let (network, dir) = (Network::new(), tempfile::tempdir().unwrap());
    let member = in_directory(&network, dir.path()).unwrap();
    (0..3).for_each(|_| _ = member.bump(0).unwrap());
    network.append(b"foreign"[..].into());
    assert_eq!(divergence(member.await_halt()), Divergence::Unreadable);
    assert_fails!(member.db.close(), error @ Error::Halted { .. } if error.to_string().contains("back it up"));

    let cause = |network| divergence(in_directory(network, dir.path()).err().unwrap());
    let (empty, new) = (Network::new(), Network::new());
    assert_eq!([&network, &empty].map(cause), [Divergence::Unreadable, Divergence::LostLog]);
    assert_eq!(Member::join_with(&new, |it| it.seed(dir.path())).count(0), Some(3));
    assert_eq!(cause(&new), Divergence::OtherCluster);
    // So that an operator can tell which directory is the newest.
    let applied = network.tape().iter().take_while(|it| *it.bytes != *b"foreign").count() as u64;
    for other in [empty, new] {
        assert_fails!(in_directory(&other, dir.path()), Error::Diverged { position, .. } if position == applied);
    }
}

#[test]
fn a_fault_at_any_step_of_a_halted_replicas_save_leaves_the_old_snapshot_or_the_seed() {
    let mut struck = 0;
    for fault in Fault::ALL {
        for spared in 0.. {
            let (network, disk) = (Network::new(), SimulatedDisk::new(spared as u64));
            let settings = network.settings(0).simulated(Arc::new(disk.clone()));
            let member = Member::join_with(&network, |it| {
                it.settings(settings.clone()).directory("/replica")
            });
            member.bump(0).and_then(|_| member.db.checkpoint()).unwrap();
            member.bump(0).unwrap();
            disk.inject(fault, spared, |_| true);
            network.append(b"foreign"[..].into());
            member.await_halt();
            drop(member);
            let was_struck = disk.struck().is_some();
            disk.fail_power(Survival::Random);

            let founder =
                Member::join_with(&Network::new(), |it| it.settings(settings).seed("/replica"));
            let count = founder.count(0);
            assert!(
                count == Some(2) || (count == Some(1) && was_struck),
                "{fault:?} after {spared}"
            );
            if !was_struck {
                break;
            }
            struck += 1;
        }
    }
    assert!(struck >= 20, "only {struck} faults struck");
}

#[test]
fn a_damaged_directory_founds_no_cluster_and_is_left_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    let (member, file) =
        (in_directory(&Network::new(), dir.path()).unwrap(), dir.path().join(FILE));
    member.bump(0).and_then(|_| member.db.close()).unwrap();
    let (whole, lost) = (fs::read(&file).unwrap(), Network::new());
    for damaged in [&whole[1..], &whole[..4], &[]] {
        fs::write(&file, damaged).unwrap();
        assert_eq!(divergence(in_directory(&lost, dir.path()).err().unwrap()), Divergence::LostLog);
        let seeded = Member::try_join(&lost, |it| it.seed(dir.path()));
        assert_fails!(seeded, error @ Error::Corrupt { .. } if error.to_string().contains("another replica's"));
        assert_eq!(fs::read(&file).unwrap(), damaged);
    }
    assert!(lost.contents().entries.is_empty());
}

#[test]
fn a_fault_at_any_step_of_saving_leaves_the_old_snapshot_or_the_new() {
    let mut struck = 0;
    for fault in Fault::ALL {
        for spared in 0.. {
            let (network, disk) = (Network::new(), SimulatedDisk::new(spared as u64));
            let settings = network.settings(0).simulated(Arc::new(disk.clone()));
            let join = || {
                Member::join_with(&network, |it| {
                    it.settings(settings.clone()).directory("/replica")
                })
            };
            let member = join();
            member.bump(0).and_then(|_| member.db.checkpoint()).unwrap();
            member.bump(0).unwrap();
            disk.inject(fault, spared, |_| true);
            let is_saved = member.db.checkpoint().is_ok();
            member.bump(0).unwrap();
            member.line.crash(&member.db);
            drop(member);
            let was_struck = disk.struck().is_some();
            disk.fail_power(Survival::Random);

            let bytes = disk.files().remove(&Path::new("/replica").join(FILE)).unwrap();
            let commits = Snapshot::read(&bytes).unwrap().ledger.clock.get() / 2;
            assert!(commits == 2 || (commits == 1 && !is_saved), "{fault:?} after {spared}");
            network.contents().snapshots.clear();
            assert_eq!(join().count(0), Some(3));
            if !was_struck {
                break;
            }
            struck += 1;
        }
    }
    assert!(struck >= 20, "only {struck} faults struck");
}
