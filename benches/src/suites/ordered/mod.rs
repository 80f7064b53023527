//! The phases of redb's published benchmark, on an ordered table with synced commits.

mod contender;
mod entries;
mod phase;
mod results;

use anyhow::{Context, Result, ensure};

use self::entries::Digest;
use self::phase::Phase;
use self::results::Results;
use super::sweep::flush_files;
use crate::cli::Options;
use crate::engines::{Class, Setup};
use crate::report::Report;

pub fn run(options: &Options) -> Result<Report> {
    let takes_part = |&setup: &Setup| {
        setup.class == Class::Synced
            && contender::can_enter(setup.product)
            && options.selects_or(setup, &[Setup::SYNC, Setup::LMDB_SYNC])
    };
    let setups: Vec<Setup> = Setup::ALL.iter().copied().filter(takes_part).collect();
    ensure!(!setups.is_empty(), "`ordered` runs on anabranch, LMDB, fjall and redb, all synced");
    let mut results = Results::new(&setups);
    for number in 1..=options.rounds {
        eprintln!("ordered: round {number} of {}", options.rounds);
        round(options, &setups, &mut results)?;
    }
    Ok(results.report(options.keys))
}

/// Takes fresh stores through the phases. They take turns at each, so drift touches all alike.
fn round(options: &Options, setups: &[Setup], results: &mut Results) -> Result<()> {
    let mut entrants = Vec::new();
    for &setup in setups {
        entrants.push((setup, contender::enter(setup, options.keys, options.scratch()?)?));
    }
    for phase in Phase::ALL {
        let mut digests = Vec::new();
        for (setup, contender) in &entrants {
            flush_files(options)?;
            let outcome = contender
                .run(phase, options.duration)
                .with_context(|| format!("{} failed at {}", setup.name, phase.label()))?;
            digests.push(outcome.digest);
            results.add(*setup, phase, outcome);
        }
        check_agreement(setups, &digests, &phase.label())?;
    }
    let remainders = entrants.iter().map(|(setup, contender)| {
        contender.remainder().with_context(|| format!("{} kept the wrong entries", setup.name))
    });
    check_agreement(setups, &remainders.collect::<Result<Vec<_>>>()?, "the entries left")
}

fn check_agreement(setups: &[Setup], digests: &[Digest], subject: &str) -> Result<()> {
    for (setup, digest) in setups.iter().zip(digests) {
        ensure!(*digest == digests[0], "{} and {} differ on {subject}", setups[0].name, setup.name);
    }
    Ok(())
}
