//! NATS servers on loopback, which end with their owner.

use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::failure::{Failure, Result};

const STARTUP: Duration = Duration::from_secs(30);

/// It is killed when dropped, even if it is paused.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.0), signal).map_err(io::Error::from)?)
    }

    pub fn kill(&mut self) {
        // Both do nothing to a child that has already been waited for.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    pub fn pause_for(&self, time: Duration) -> Result<()> {
        self.signal(Signal::STOP)?;
        thread::sleep(time);
        self.signal(Signal::CONT)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Servers {
    pub processes: Vec<Process>,
    pub ports: Vec<u16>,
    binary: PathBuf,
    dir: TempDir,
}

impl Servers {
    /// Each syncs every write, and is named by its place. `extra` is added to each one's configuration.
    pub fn start(count: usize, extra: &str) -> Result<Self> {
        let (mut ports, dir) = (free_ports(2 * count)?, tempfile::tempdir()?);
        let route_ports = ports.split_off(count);
        let routes: Vec<_> =
            route_ports.iter().map(|port| format!("\"nats://127.0.0.1:{port}\"")).collect();
        let binary = env::var_os("NATS_SERVER").unwrap_or_else(|| "nats-server".into()).into();
        let mut servers = Self { processes: Vec::new(), ports, binary, dir };
        for (place, route_port) in route_ports.iter().enumerate() {
            let (port, store) = (servers.ports[place], servers.path(place, "store"));
            let mut config = format!(
                "server_name: \"{place}\"\nlisten: \"127.0.0.1:{port}\"\n\
                 jetstream {{ store_dir: {store:?}, sync_interval: always }}\n{extra}\n"
            );
            if count > 1 {
                config += &format!(
                    "cluster {{ name: local, listen: \"127.0.0.1:{route_port}\", routes: [{}] }}\n",
                    routes.join(",")
                );
            }
            fs::write(servers.path(place, "conf"), config)?;
            servers.processes.push(servers.spawn(place)?);
        }
        Ok(servers)
    }

    fn path(&self, place: usize, extension: &str) -> PathBuf {
        self.dir.path().join(format!("{place}.{extension}"))
    }

    fn spawn(&self, place: usize) -> Result<Process> {
        let log = File::options().create(true).append(true).open(self.path(place, "log"))?;
        let mut command = Command::new(&self.binary);
        command.arg("-c").arg(self.path(place, "conf")).stdin(Stdio::null()).stderr(log);
        let no_server = |cause| Failure::NoServer { binary: self.binary.clone(), cause };
        let mut process = Process(command.spawn().map_err(no_server)?);
        if let Err(failure) = await_port(&mut process, self.ports[place]) {
            eprintln!("{}", fs::read_to_string(self.path(place, "log"))?);
            return Err(failure);
        }
        Ok(process)
    }

    pub fn restart(&mut self, place: usize, down_for: Duration) -> Result<()> {
        self.processes[place].kill();
        thread::sleep(down_for);
        self.processes[place] = self.spawn(place)?;
        Ok(())
    }

    pub fn urls(&self) -> String {
        self.ports
            .iter()
            .map(|port| format!("nats://127.0.0.1:{port}"))
            .collect::<Vec<_>>()
            .join(",")
    }

    /// Stops them, and gives their directory, which then stays.
    pub fn keep(self) -> PathBuf {
        self.dir.keep()
    }
}

pub fn await_port(process: &mut Process, port: u16) -> Result<()> {
    let deadline = Instant::now() + STARTUP;
    while TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err() {
        if let Some(status) = process.0.try_wait()? {
            return Err(Failure::Run { status, said: "a server did not start".to_owned() });
        } else if Instant::now() >= deadline {
            return Err(Failure::Hang(STARTUP));
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// They are below the range that outgoing connections take theirs from, so they stay free across a restart.
pub fn free_ports(count: usize) -> Result<Vec<u16>> {
    let candidates = (0..1000).map(|_| fastrand::u16(10_000..32_000));
    let listeners: Vec<_> = candidates
        .filter_map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok())
        .take(count)
        .collect();
    if listeners.len() < count {
        return Err(io::Error::from(io::ErrorKind::AddrInUse).into());
    }
    listeners.iter().map(|listener| Ok(listener.local_addr()?.port())).collect()
}
