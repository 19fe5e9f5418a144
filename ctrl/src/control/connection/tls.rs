//! TLS, with a certificate on both sides.

use std::io;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection};

/// The controller's certificate and key, and the authorities whose switches it trusts.
#[derive(Clone, Debug)]
pub struct Tls {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

/// A certificate or key that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {cause}", path.display())]
pub struct TlsError {
    path: PathBuf,
    cause: String,
}

fn blame<E: ToString>(path: &Path) -> impl Fn(E) -> TlsError {
    move |cause| TlsError { path: path.into(), cause: cause.to_string() }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let found = found.map_err(blame(path))?;
    if found.is_empty() { Err(blame(path)("it holds no certificate in PEM form")) } else { Ok(found) }
}

impl Tls {
    /// Reads three PEM files.
    pub fn load(certificate: &Path, key: &Path, authorities: &Path) -> Result<Self, TlsError> {
        let chain = certificates(certificate)?;
        let secret = PrivateKeyDer::from_pem_file(key).map_err(blame(key))?;
        let mut roots = RootCertStore::empty();
        for authority in certificates(authorities)? {
            roots.add(authority).map_err(blame(authorities))?;
        }
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds without CMake")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build().map_err(blame(authorities))?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .and_then(|config| {
                config.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), secret.clone_key())
            })
            .map_err(blame(certificate))?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_root_certificates(roots).with_client_auth_cert(chain, secret))
            .map_err(blame(certificate))?;
        Ok(Self { server: server.into(), client: client.into() })
    }

    /// Shakes hands, as the client if the controller `dialled` this host.
    pub(super) fn secure(&self, mut socket: &TcpStream, dialled: Option<&str>) -> io::Result<Connection> {
        let mut tls: Connection = match dialled {
            Some(host) => {
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                ClientConnection::new(self.client.clone(), name).map_err(io::Error::other)?.into()
            }
            None => ServerConnection::new(self.server.clone()).map_err(io::Error::other)?.into(),
        };
        // The writer takes out all that it puts in.
        tls.set_buffer_limit(None);
        while tls.is_handshaking() {
            tls.complete_io(&mut socket)?;
        }
        Ok(tls)
    }
}
