//! How to reach the servers.

use std::fmt;
use std::io;
use std::path::PathBuf;

use async_nats::{ConnectOptions, ServerAddr};

/// A log on NATS JetStream, version 2.10.26 or later: a stream, and an object store of the same name for
/// snapshots. Joining creates both if need be.
///
/// ```no_run
/// use anabranch::replica::{Nats, Replica};
/// use anabranch::types::Balance;
///
/// let log = Nats::new("tls://a:4222,tls://b:4222,tls://c:4222", "shop")
///     .password("shop", std::env::var("NATS_PASSWORD").unwrap_or_default())
///     .root_certificates("ca.pem");
/// let db = Replica::builder(log).table::<String, Balance>("stock").join()?;
/// # Ok::<(), anabranch::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "it connects only when a replica joins"]
pub struct Nats {
    servers: String,
    pub(super) stream: String,
    pub(super) copies: Option<usize>,
    credentials: Credentials,
    root_certificates: Vec<PathBuf>,
    client_certificate: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone)]
enum Credentials {
    None,
    Token(String),
    Password { user: String, password: String },
    File(PathBuf),
}

impl Nats {
    /// `servers` is a list of URLs with commas between them; `tls://` requires TLS. `stream` names the
    /// cluster, in letters, digits, `-` and `_`.
    pub fn new(servers: impl Into<String>, stream: impl Into<String>) -> Self {
        Self {
            servers: servers.into(),
            stream: stream.into(),
            copies: None,
            credentials: Credentials::None,
            root_certificates: Vec::new(),
            client_certificate: None,
        }
    }

    /// Logs in with a token.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { credentials: Credentials::Token(token.into()), ..self }
    }

    /// Logs in with a password.
    pub fn password(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            credentials: Credentials::Password { user: user.into(), password: password.into() },
            ..self
        }
    }

    /// Logs in with a `.creds` file.
    pub fn credentials_file(self, path: impl Into<PathBuf>) -> Self {
        Self { credentials: Credentials::File(path.into()), ..self }
    }

    /// Requires TLS, and trusts the authorities in this PEM file.
    pub fn root_certificates(mut self, path: impl Into<PathBuf>) -> Self {
        self.root_certificates.push(path.into());
        self
    }

    /// Requires TLS, and presents this certificate. Both are PEM files.
    pub fn client_certificate(
        self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        Self { client_certificate: Some((certificate.into(), key.into())), ..self }
    }

    /// On how many servers a new stream is kept. The default is 3, or 1 if the server is in no cluster.
    pub fn copies(self, copies: usize) -> Self {
        Self { copies: Some(copies), ..self }
    }

    /// Its errors repeat no URL, since one may hold a secret.
    pub(super) async fn options(&self) -> io::Result<(Vec<ServerAddr>, ConnectOptions)> {
        let invalid = |message| io::Error::new(io::ErrorKind::InvalidInput, message);
        let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
        if !(1..=200).contains(&self.stream.len()) || !self.stream.chars().all(is_allowed) {
            return Err(invalid("a stream's name is up to 200 letters, digits, `-` and `_`"));
        }
        let servers = self.servers.split(',').map(|url| url.trim().parse::<ServerAddr>().ok());
        let servers: Option<Vec<_>> =
            servers.map(|it| it.filter(|it| !it.host().is_empty())).collect();
        let servers =
            servers.ok_or_else(|| invalid("the servers are not URLs like `nats://host:4222`"))?;
        if servers.iter().any(|server| server.has_user_pass() || server.password().is_some()) {
            return Err(invalid(
                "a URL has credentials; give them to `Nats::password` or `Nats::token`",
            ));
        }
        let mut options = match self.credentials.clone() {
            Credentials::None => ConnectOptions::new(),
            Credentials::Token(token) => ConnectOptions::with_token(token),
            Credentials::Password { user, password } => {
                ConnectOptions::with_user_and_password(user, password)
            }
            Credentials::File(path) => {
                let named = |cause: io::Error| {
                    io::Error::new(cause.kind(), format!("{}: {}", path.display(), cause.kind()))
                };
                ConnectOptions::with_credentials_file(&path).await.map_err(named)?
            }
        };
        for path in &self.root_certificates {
            options = options.add_root_certificates(path.clone()).require_tls(true);
        }
        if let Some((certificate, key)) = self.client_certificate.clone() {
            options = options.add_client_certificate(certificate, key).require_tls(true);
        }
        // Servers that the cluster announces have no scheme, and must not be a way round TLS.
        if servers.iter().any(ServerAddr::tls_required) {
            options = options.require_tls(true);
        }
        Ok((servers, options))
    }
}

impl fmt::Debug for Nats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Nats").field("stream", &self.stream).finish_non_exhaustive()
    }
}
