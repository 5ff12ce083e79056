//! Certificates: whom a client trusts, what a server presents, and what to say when they disagree.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};

use crate::node::{Error, Result};

/// The authorities that a client accepts. The default accepts none, which suits plain HTTP.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Trust {
    pub system: bool,
    pub private: Vec<CertificateDer<'static>>,
}

impl Trust {
    /// The authorities in `ca_file` alone, or else the system's.
    pub fn only(ca_file: Option<&Path>) -> Result<Trust> {
        let private = ca_file.map(certificates).transpose()?.unwrap_or_default();
        Ok(Trust { system: ca_file.is_none(), private })
    }

    /// It is made once for all nodes, since loading the system's certificates is slow.
    pub fn client_config(&self) -> Result<ClientConfig> {
        static CONFIGS: LazyLock<Mutex<HashMap<Trust, ClientConfig>>> =
            LazyLock::new(Mutex::default);
        Ok(match CONFIGS.lock().entry(self.clone()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(self.load()?).clone(),
        })
    }

    fn load(&self) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        if self.system {
            let found = rustls_native_certs::load_native_certs();
            for error in &found.errors {
                log::warn!("cannot read some of the system's certificates: {error}");
            }
            roots.add_parsable_certificates(found.certs);
        }
        for certificate in &self.private {
            roots.add(certificate.clone()).map_err(|error| {
                Error::Refused(format!("the CA file holds an unusable certificate: {error}"))
            })?;
        }
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::Io(error.to_string()))?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth())
    }
}

#[allow(
    deprecated,
    reason = "it lacks post-quantum key exchange, but aws-lc takes minutes to build"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read_pem(path: &Path) -> Result<Vec<u8>> {
    super::read_small_file(path, 4 << 20)
        .map_err(|error| Error::Refused(format!("cannot read {path:?}: {error}")))
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: std::result::Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(&read_pem(path)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| Error::Refused(format!("{path:?} is not a file of PEM certificates")))
}

pub fn server_config(chain: &Path, key: &Path) -> Result<ServerConfig> {
    let certificates = certificates(chain)?;
    let secret = PrivateKeyDer::from_pem_slice(&read_pem(key)?)
        .map_err(|_| Error::Refused(format!("{key:?} holds no unencrypted PEM private key")))?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|error| {
            Error::Refused(format!(
                "the key {key:?} does not suit the certificate {chain:?}: {error}"
            ))
        })
}

pub(super) fn explain(error: &rustls::Error) -> String {
    use CertificateError::{BadSignature, Other, UnknownIssuer};
    match error {
        rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature) => {
            "its certificate is not signed by a trusted authority; give the one that signed it with --ca-file".into()
        }
        rustls::Error::InvalidCertificate(Other(why)) => format!(
            "its certificate is not valid for a server ({why}); it needs one that an authority has signed, not the authority's own"
        ),
        rustls::Error::InvalidCertificate(why) => {
            format!("its certificate is refused: {}", super::printable(&why.to_string()))
        }
        rustls::Error::InvalidMessage(_) => {
            "it does not speak TLS; use http://, or start it with --tls-cert and --tls-key".into()
        }
        other => format!("TLS failed: {other}"),
    }
}
