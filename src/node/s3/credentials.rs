//! Which access key signs a bucket's requests.
//!
//! The key's source is read again every few minutes, and at once when the server refuses the key. The
//! refused call is then made again, so a key that was renewed in time fails nothing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use object_store::aws::AmazonS3Builder;
use parking_lot::Mutex;

use super::access_key::AccessKey;
use super::offers;
use super::transport::{CALL, Call};
use crate::node::{Error, Progress, Result, net};

/// EC2 offers a new key at least five minutes before the old one expires.
const READ_AGAIN: Duration = Duration::from_secs(240);
/// The service behind a role is asked no more often, however many calls are refused.
const ROLE_INTERVAL: Duration = Duration::from_secs(2);
/// How long that service may be silent while there is a key to go on with. It is within the store's deadline.
const ROLE_TIMEOUT: Duration = Duration::from_secs(2);

/// The key that a source last gave for each server. A reader connects anew at each checkpoint, and
/// must go on with that key if the source fails just then.
static LAST_KEYS: Mutex<BTreeMap<String, AccessKey>> = Mutex::new(BTreeMap::new());

pub enum Source {
    Variables(AccessKey),
    File {
        path: PathBuf,
        profile: String,
    },
    /// A web identity's, a container's or an instance's, as `object_store` chooses by this configuration.
    Role(Box<AmazonS3Builder>),
    /// The text says what is missing.
    Missing(String),
}

pub const HOW_TO_GIVE: &str = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, put them in a shared credentials file, or give \
                    --instance-credentials to init or attach to use this machine's cloud role";

impl Source {
    /// The key, unless getting it takes the network.
    pub fn local_key(&self) -> Option<AccessKey> {
        match self {
            Source::Role(_) => None,
            _ => self.read(Duration::ZERO, &Progress::default()).ok(),
        }
    }

    fn read(&self, patience: Duration, progress: &Progress) -> Result<AccessKey> {
        let key = match self {
            Source::Variables(key) => Ok(key.clone()),
            Source::File { path, .. } if !path.exists() => {
                Err(format!("there is no {path:?}; {HOW_TO_GIVE}"))
            }
            Source::File { path, profile } => AccessKey::read(path, profile),
            Source::Role(builder) => ask_for_role(builder, patience, progress)
                .map_err(|error| format!("the service behind its role gives none: {error}")),
            Source::Missing(why) => Err(why.clone()),
        };
        key.map_err(|why| Error::Denied(format!("a bucket needs credentials: {why}")))
    }

    /// What to do when the server refuses the key.
    fn advice(&self) -> String {
        match self {
            Source::Variables(_) | Source::Missing(_) => {
                "renew the AWS_* variables, or check the bucket's policy".into()
            }
            Source::File { path, profile } => {
                format!("renew the profile {profile:?} in {path:?}, or check the bucket's policy")
            }
            Source::Role(_) => "check the role's and the bucket's policies".into(),
        }
    }
}

/// It makes a new provider each time, since a provider would keep a revoked key until it expires.
fn ask_for_role(
    builder: &AmazonS3Builder,
    patience: Duration,
    progress: &Progress,
) -> Result<AccessKey> {
    // The texts of `object_store` may quote the answer, so only the transport's are passed on.
    let convert = |error: object_store::Error| {
        let known = net::causes(&error).find_map(|cause| cause.downcast_ref::<Error>());
        let unusable =
            || Error::Io("its token file cannot be read, or its answer is malformed".into());
        known.cloned().unwrap_or_else(unusable)
    };
    let provider = builder.clone().build().map_err(convert)?.credentials().clone();
    let ticks = progress.clone();
    let ask = async move {
        net::limit_silence(patience, &ticks, async {
            provider.get_credential().await.map_err(convert)
        })
        .await
    };
    let found = net::wait(progress, CALL.scope(Call::unsigned(progress), ask))?;
    Ok(AccessKey {
        id: found.key_id.clone(),
        secret: found.secret_key.clone(),
        session_token: found.token.clone(),
    })
}

pub struct Credentials {
    source: Source,
    server: String,
    state: Mutex<Keys>,
}

struct Keys {
    current: Option<AccessKey>,
    /// What the source last gave, and when.
    last_read: Option<(Result<AccessKey>, Instant)>,
}

impl Credentials {
    pub fn new(source: Source, server: &str) -> Credentials {
        let state = Keys { current: LAST_KEYS.lock().get(server).cloned(), last_read: None };
        Credentials { source, server: server.into(), state: state.into() }
    }

    /// The source's key, as it was at most `age` ago. One that has changed becomes the current one.
    fn read_source(&self, age: Duration, progress: &Progress) -> Result<AccessKey> {
        let mut state = self.state.lock();
        if let Some((read, at)) = &state.last_read
            && at.elapsed() < age
        {
            return read.clone();
        }
        let is_routine = age == READ_AGAIN && state.current.is_some();
        let read = self.source.read(if is_routine { ROLE_TIMEOUT } else { net::SILENCE }, progress);
        let before = state.last_read.replace((read.clone(), Instant::now()));
        match &read {
            Ok(key) if before.is_none_or(|(before, _)| before != read) => {
                state.current = Some(key.clone());
                LAST_KEYS.lock().insert(self.server.clone(), key.clone());
            }
            Err(error) if is_routine => log::debug!("the present key stays in use: {error}"),
            _ => {}
        }
        read
    }

    /// Makes `call` with the current key, and while that is refused, with each other that there is.
    /// `call` is also given the advice to put in a refusal.
    pub fn sign<T>(
        &self,
        progress: &Progress,
        call: impl Fn(&AccessKey, String) -> Result<T>,
    ) -> Result<T> {
        let mut refused = Vec::new();
        let mut denial = None;
        // It returns `None` if the key is refused, or already has been.
        let mut attempt = |key: &AccessKey| {
            if refused.contains(key) {
                return None;
            }
            let unfit =
                || Error::Denied("its credentials hold a character that cannot be in them".into());
            let result =
                if key.fits_in_headers() { call(key, self.source.advice()) } else { Err(unfit()) };
            let Err(error @ Error::Denied(_)) = result else { return Some(result) };
            refused.push(key.clone());
            denial = Some(error);
            None
        };

        let routine = self.read_source(READ_AGAIN, progress);
        let current = self.state.lock().current.clone().or(routine.ok());
        if let Some(result) = current.as_ref().and_then(&mut attempt) {
            return result;
        }
        let max_age =
            if matches!(self.source, Source::Role(_)) { ROLE_INTERVAL } else { Duration::ZERO };
        let renewed = self.read_source(max_age, progress);
        let own = renewed.iter().cloned().map(|key| (key, false));
        let offered = offers::keys_for(&self.server).into_iter().map(|key| (key, true));
        for (key, is_offered) in own.chain(offered) {
            let Some(result) = attempt(&key) else { continue };
            // A call that got no answer says nothing of the key.
            if !matches!(result, Err(Error::Unreachable(_))) {
                if is_offered {
                    offers::note_accepted(&self.server, &key);
                }
                self.state.lock().current = Some(key);
            }
            return result;
        }
        // A source that fails is the cause of the refusal.
        Err(renewed.err().or(denial).expect("the source's key was tried"))
    }
}
