//! Tests of logging in, and of servers and streams that will not do.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anabranch::replica::{Divergence, Nats, Replica};
use anabranch::types::Counter;
use anabranch::{Database, Error, Result};
use async_nats::jetstream::stream;

use super::admin::Admin;
use super::servers::{Servers, free_ports};

const SECRET: &str = "correct-horse";

fn join(log: Nats) -> Result<Database> {
    Replica::builder(log).table::<u8, Counter>("n").join()
}

fn bump(db: &Database) -> Result<()> {
    let table = db.table::<u8, Counter>("n")?;
    db.write(|tx| tx.incr(&table, &0, 1))
}

#[track_caller]
fn assert_works(log: Nats) {
    assert!(!format!("{log:?}").contains(SECRET));
    bump(&join(log).unwrap()).unwrap();
}

/// At once, and not after the timeout.
#[track_caller]
fn assert_refused(log: Nats, why: &str) {
    let error = join(log).unwrap_err();
    assert!(matches!(error, Error::Log { .. }) && error.to_string().contains(why), "{error}");
    assert!(!format!("{error} {error:?}").contains(SECRET));
}

#[test]
fn a_password_or_a_token_is_checked_and_never_shown() {
    let servers =
        Servers::start(1, &format!("authorization {{ user: shop, password: {SECRET:?} }}"))
            .unwrap();
    let log = || Nats::new(servers.urls(), "shop");
    assert_works(log().password("shop", SECRET));
    assert_refused(log().password("other", SECRET), "authorization");
    assert_refused(log(), "authorization");
    assert_refused(
        Nats::new(servers.urls().replace("//", &format!("//shop:{SECRET}@")), "shop"),
        "credentials",
    );
    assert_refused(log().credentials_file("missing.creds"), "missing.creds");

    let servers = Servers::start(1, &format!("authorization {{ token: {SECRET:?} }}")).unwrap();
    assert_works(Nats::new(servers.urls(), "shop").token(SECRET));
    assert_refused(Nats::new(servers.urls(), "shop").token(SECRET.repeat(2)), "authorization");
}

fn certify(dir: &Path, name: &str, authority: Option<&str>) {
    let mut arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
    );
    if let Some(authority) = authority {
        arguments += &format!(
            " -CA {authority}.pem -CAkey {authority}.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        );
    }
    let output =
        Command::new("openssl").args(arguments.split(' ')).current_dir(dir).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn tls_checks_both_ends_and_is_never_dropped() {
    let dir = tempfile::tempdir().unwrap();
    for (name, authority) in
        [("ca", None), ("stranger", None), ("server", Some("ca")), ("client", Some("ca"))]
    {
        certify(dir.path(), name, authority);
    }
    let file = |name: &str| dir.path().join(name);
    let (certificate, key, authority) = (file("server.pem"), file("server.key"), file("ca.pem"));
    let servers = Servers::start(1, &format!("tls {{ cert_file: {certificate:?}, key_file: {key:?}, ca_file: {authority:?}, verify: true }}")).unwrap();
    let trusting = |urls, name| Nats::new(urls, "shop").root_certificates(file(name));
    let with_certificate =
        |log: Nats| log.client_certificate(file("client.pem"), file("client.key"));
    assert_works(with_certificate(trusting(servers.urls(), "ca.pem")));
    assert_refused(with_certificate(trusting(servers.urls(), "stranger.pem")), "certificate");

    let plain = Servers::start(1, "").unwrap();
    for log in [trusting(servers.urls(), "ca.pem"), trusting(plain.urls(), "ca.pem")] {
        let error = Replica::builder(log).timeout(Duration::from_secs(1)).join().unwrap_err();
        assert!(matches!(error, Error::Log { .. } | Error::Unavailable { .. }), "{error}");
    }
}

#[test]
fn servers_and_streams_that_will_not_do_are_refused_with_the_reason() {
    let servers = Servers::start(1, "").unwrap();
    let admin = Admin::connect(&servers.urls()).unwrap();
    for (name, subject, why) in
        [("orders", "orders.>", "something else"), ("aging", "anabranch.aging.1", "may drop")]
    {
        let (subjects, max_age) = (vec![subject.to_owned()], Duration::from_secs(3600));
        admin
            .run(admin.context.create_stream(stream::Config {
                name: name.to_owned(),
                subjects,
                max_age,
                ..Default::default()
            }))
            .unwrap();
        assert_refused(Nats::new(servers.urls(), name), why);
    }
    assert_refused(Nats::new(servers.urls(), "a.b"), "name");
    assert_refused(Nats::new("", "shop"), "URL");
    assert_refused(Nats::new(servers.urls(), "shop").copies(3), "replicas");
    let small = Servers::start(1, "max_payload: 65536").unwrap();
    assert_refused(Nats::new(small.urls(), "shop"), "max_payload");

    let nobody = Nats::new(format!("127.0.0.1:{}", free_ports(1).unwrap()[0]), "shop");
    let error = Replica::builder(nobody).timeout(Duration::from_millis(300)).join().unwrap_err();
    assert!(matches!(error, Error::Unavailable { .. }), "{error}");
}

#[test]
fn an_old_server_is_refused() {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = listener.local_addr().unwrap();
    let server = std::thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        client
            .write_all(
                b"INFO {\"version\":\"2.10.25\",\"jetstream\":true,\"max_payload\":1048576}\r\n",
            )
            .unwrap();
        for line in BufReader::new(client.try_clone().unwrap()).lines().map_while(|line| line.ok())
        {
            if line == "PING" {
                let _ = client.write_all(b"PONG\r\n");
            }
        }
    });
    assert_refused(Nats::new(address.to_string(), "shop"), "2.10.26 or later");
    server.join().unwrap();
}

#[test]
fn a_stream_that_is_made_anew_halts_the_old_replicas_and_their_backup_seeds_it() {
    let (servers, backup) = (Servers::start(1, "").unwrap(), tempfile::tempdir().unwrap());
    let (admin, log) =
        (Admin::connect(&servers.urls()).unwrap(), Nats::new(servers.urls(), "shop"));
    let old = join(log.clone()).unwrap();
    bump(&old).and_then(|()| old.checkpoint()).and_then(|()| old.backup(&backup)).unwrap();
    admin.run(admin.context.delete_stream("shop")).unwrap();
    assert!(matches!(join(log.clone()), Err(Error::Diverged { cause: Divergence::LostLog, .. })));

    let founder =
        Replica::builder(log.clone()).table::<u8, Counter>("n").seed(backup.path()).join().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while !old.stats().replica.unwrap().is_halted {
        assert!(bump(&old).is_err() && Instant::now() < deadline);
    }
    assert!(
        matches!(bump(&old), Err(Error::Halted { cause, .. }) if matches!(*cause, Error::Diverged { cause: Divergence::OtherCluster, .. }))
    );

    (0..5).for_each(|_| bump(&founder).and_then(|()| founder.checkpoint()).unwrap());
    let new = join(log).unwrap();
    assert_eq!(new.snapshot().get(&new.table::<u8, Counter>("n").unwrap(), &0).unwrap(), Some(6));
    // Two snapshots of one chunk each, and the markers of those that were removed since they were begun.
    assert!(admin.info("OBJ_shop").unwrap().state.messages <= 6);
    assert!(admin.info("shop").unwrap().state.messages < 12);
}

#[test]
fn a_replica_can_join_and_end_inside_a_runtime() {
    let servers = Servers::start(1, "").unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let db = Replica::builder(Nats::new(servers.urls(), "shop"))
            .table::<u8, Counter>("n")
            .join_async()
            .await
            .unwrap();
        bump(&db).unwrap();
        assert_works(Nats::new(servers.urls(), "shop"));
        db.catch_up_async().await.unwrap();
        assert_eq!(db.snapshot().get(&db.table::<u8, Counter>("n").unwrap(), &0).unwrap(), Some(2));
    });
}
