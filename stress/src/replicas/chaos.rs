//! Kills and pauses replicas and the stream's leader, while the replicas commit and trim the log.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use clap::{Args, value_parser};
use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::accounts::Accounts;
use super::admin::Admin;
use super::member::{Job, Report};
use super::servers::{Process, Servers};
use super::shop::{LEASE, STREAM, Shop};
use crate::elle::record::Outcome;
use crate::elle::{Model, judge};
use crate::failure::{Failure, Result, require};
use crate::output::{Progress, print_line};
use crate::settings::Common;

const MEMBERS: usize = 3;
/// Each member must be answered this often between two faults.
const TRADES_BETWEEN_FAULTS: u64 = 100;

#[derive(Args)]
pub struct Options {
    /// How many kills and pauses
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(..4000))]
    faults: u32,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillReplica,
    PauseReplica,
    KillLeader,
    PauseLeader,
}

/// They come in turn, so that a short run has each.
const FAULTS: [Fault; 7] = {
    use Fault::{KillLeader, KillReplica, PauseLeader, PauseReplica};
    [KillReplica, PauseReplica, KillLeader, KillReplica, PauseLeader, PauseReplica, KillReplica]
};

/// What one process has said of itself.
#[derive(Default)]
struct Heard {
    trades: u64,
    has_stopped: bool,
    digest: Option<u64>,
}

struct Member {
    process: Process,
    heard: Arc<Mutex<Heard>>,
    listener: Option<JoinHandle<Result<()>>>,
}

impl Member {
    fn start(job: &Job, accounts: Arc<Mutex<Accounts>>) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["member", &serde_json::to_string(job)?])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let (mut process, heard) = (Process(command.spawn()?), Arc::<Mutex<Heard>>::default());
        let (output, own) =
            (BufReader::new(process.0.stdout.take().expect("it is piped")), Arc::clone(&heard));
        let listen = move || {
            for line in output.lines() {
                match serde_json::from_str(&line?)? {
                    Report::Trade { writer, outcome, timestamp } => {
                        accounts.lock().note_trade(writer, outcome, timestamp)?;
                        own.lock().trades += u64::from(outcome == Outcome::Ok);
                    }
                    Report::Lists { process, outcome, at, steps } => {
                        accounts.lock().note_lists(at, process, outcome, steps)
                    }
                    Report::Stopped => own.lock().has_stopped = true,
                    Report::Digest(digest) => own.lock().digest = Some(digest),
                }
            }
            Ok(())
        };
        Ok(Self { process, heard, listener: Some(thread::spawn(listen)) })
    }

    /// Kills it, and takes in all that it has said.
    fn end(&mut self) -> Result<()> {
        self.process.kill();
        self.listener
            .take()
            .map_or(Ok(()), |listener| listener.join().unwrap_or(Err(Failure::Panic)))
    }

    fn await_word<T>(
        &mut self,
        patience: Duration,
        word: impl Fn(&Heard) -> Option<T>,
    ) -> Result<T> {
        let heard = await_some(patience, || {
            let has_ended = self.listener.as_ref().is_none_or(JoinHandle::is_finished);
            word(&self.heard.lock()).map(Some).or(has_ended.then_some(None))
        })?;
        match heard {
            Some(word) => Ok(word),
            None => self.end().and(Err(Failure::Run {
                status: self.process.0.wait()?,
                said: "a replica ended".to_owned(),
            })),
        }
    }

    fn prompt(&mut self) -> Result<()> {
        Ok(self.process.0.stdin.as_mut().expect("it is piped").write_all(b"\n")?)
    }
}

fn await_some<T>(patience: Duration, mut check: impl FnMut() -> Option<T>) -> Result<T> {
    let deadline = Instant::now() + patience;
    while Instant::now() < deadline {
        if let Some(value) = check() {
            return Ok(value);
        }
        thread::sleep(Duration::from_millis(20));
    }
    Err(Failure::Hang(patience))
}

struct Run<'a> {
    members: Vec<Member>,
    servers: &'a mut Servers,
    admin: Admin,
    accounts: Arc<Mutex<Accounts>>,
    directories: TempDir,
    job: Job,
    rng: Rng,
    patience: Duration,
}

pub fn main(options: &Options) -> Result<()> {
    let mut servers = Servers::start(3, "")?;
    let outcome = Run::start(&mut servers, &options.common).and_then(|run| run.go(options.faults));
    outcome.map_err(|cause| {
        let kept = Failure::Kept { cause: Box::new(cause), directory: servers.keep() };
        kept.seeded(options.common.seed, format!("replicas --faults {}", options.faults))
    })
}

impl<'a> Run<'a> {
    fn start(servers: &'a mut Servers, common: &Common) -> Result<Self> {
        let job = Job {
            urls: servers.urls(),
            directory: None,
            process: 0,
            seed: common.seed,
            began: SystemTime::now(),
        };
        let mut run = Self {
            members: Vec::new(),
            admin: Admin::connect(&job.urls)?,
            servers,
            accounts: Arc::default(),
            directories: tempfile::tempdir()?,
            job,
            rng: Rng::with_seed(common.seed),
            patience: common.patience(),
        };
        run.members = (0..MEMBERS).map(|place| run.start_member(place)).collect::<Result<_>>()?;
        run.await_progress().map(|()| run)
    }

    /// The first has no directory.
    fn start_member(&mut self, place: usize) -> Result<Member> {
        self.job.process += 1;
        self.job.directory = (place > 0).then(|| self.directories.path().join(place.to_string()));
        Member::start(&self.job, Arc::clone(&self.accounts))
    }

    fn await_progress(&mut self) -> Result<()> {
        let goals: Vec<_> =
            self.members.iter().map(|it| it.heard.lock().trades + TRADES_BETWEEN_FAULTS).collect();
        let mut members = self.members.iter_mut().zip(goals);
        members.try_for_each(|(member, goal)| {
            member.await_word(self.patience, |heard| (heard.trades >= goal).then_some(()))
        })
    }

    fn strike(&mut self, fault: Fault) -> Result<()> {
        let (place, millis) =
            (self.rng.usize(..MEMBERS), self.rng.u64(..2 * LEASE.as_millis() as u64));
        let leader = || await_some(self.patience, || self.admin.settled_leader(STREAM));
        match fault {
            Fault::KillReplica => {
                self.members[place].end()?;
                self.members[place] = self.start_member(place)?;
                Ok(())
            }
            Fault::PauseReplica => {
                self.members[place].process.pause_for(Duration::from_millis(millis))
            }
            Fault::KillLeader => leader()
                .and_then(|leader| self.servers.restart(leader, Duration::from_millis(millis / 4))),
            Fault::PauseLeader => {
                self.servers.processes[leader()?].pause_for(Duration::from_millis(2 * millis))
            }
        }
    }

    fn go(mut self, faults: u32) -> Result<()> {
        let (mut progress, mut longest) = (Progress::default(), Duration::ZERO);
        for (number, fault) in (1..=faults).zip(FAULTS.into_iter().cycle()) {
            progress.show(format_args!("fault {number} of {faults}: {fault:?}"));
            self.strike(fault)?;
            let struck = Instant::now();
            self.await_progress()?;
            longest = longest.max(struck.elapsed());
        }
        drop(progress);
        let is_trimmed = || {
            self.admin
                .info(STREAM)
                .ok()
                .map(|info| info.state.first_sequence)
                .filter(|first| *first > 1)
        };
        let first = await_some(self.patience, is_trimmed);
        require!(first.is_ok(), LogBounded, "it still begins at its first message");
        let newcomer = Shop::join(&self.job.urls, None)?;
        self.await_progress()?;
        self.compare_with(&newcomer)?;

        let mut accounts = self.accounts.lock();
        let (acknowledged, open) = accounts.settle(&newcomer.receipts()?)?;
        let (history, transactions) = accounts.history()?;
        judge(&history, Model::StrictSerializable, 10 * self.patience)?;
        print_line(format_args!(
            "{faults} kills and pauses: {acknowledged} trades acknowledged, {open} unknown, none lost or repeated\n\
             all three were at work again at most {longest:.1?} after a fault\n\
             a new replica joined the log, trimmed to message {}, and is identical\n\
             {transactions} list transactions pass strict-serializable",
            first?
        ))
    }

    fn compare_with(&mut self, newcomer: &Shop) -> Result<()> {
        self.members.iter_mut().try_for_each(Member::prompt)?;
        for member in &mut self.members {
            member.await_word(self.patience, |heard| heard.has_stopped.then_some(()))?;
        }
        newcomer.db.catch_up()?;
        newcomer.inspect()?;
        let expected = newcomer.digest()?;
        for member in &mut self.members {
            member.prompt()?;
            let digest = member.await_word(self.patience, |heard| heard.digest)?;
            require!(digest == expected, ReplicasIdentical, "{digest:x} is not {expected:x}");
            member.end()?;
        }
        let swept =
            await_some(self.patience, || (newcomer.sessions.approximate_len() == 0).then_some(()));
        require!(swept.is_ok(), GarbageCollected, "overdue sessions are still there");
        Ok(())
    }
}
