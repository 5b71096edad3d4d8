//! TLS for MQTT and NATS, and a small certificate authority for those who have none.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use dssp_files::{create_new, read_secret, text};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::CryptoProvider,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

/// Always named, never the process default: libraries that each pick their own panic at connect.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in seconds on a Raspberry Pi"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(tokio_rustls::rustls::crypto::ring::default_provider())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .with_context(|| format!("{} holds no PEM certificate", path.display()))
}

/// Trusts the authority in `ca_file`, or else the system's.
pub(crate) fn client(ca_file: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca_file {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    ensure!(!roots.is_empty(), "no certificate authority is trusted; name one with `ca_file`");
    let builder = ClientConfig::builder_with_provider(provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}

pub fn acceptor(cert_file: &Path, key_file: &Path) -> Result<TlsAcceptor> {
    let key = PrivateKeyDer::from_pem_slice(read_secret(key_file)?.as_bytes())
        .map_err(|_| anyhow!("{} holds no PEM private key", key_file.display()))?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates(cert_file)?, key)
        .with_context(|| format!("{} does not go with {}", key_file.display(), cert_file.display()))?;
    Ok(Arc::new(config).into())
}

/// The certificate and key of a listener, which off loopback it must have unless it says otherwise.
pub fn identity<'a>(
    listen: std::net::SocketAddr,
    files: (&'a Option<PathBuf>, &'a Option<PathBuf>),
    allow_plaintext: bool,
) -> Result<Option<(&'a Path, &'a Path)>> {
    match files {
        (Some(cert), Some(key)) => Ok(Some((cert, key))),
        (None, None) if allow_plaintext || listen.ip().to_canonical().is_loopback() => Ok(None),
        (None, None) => bail!(
            "{listen} is not loopback, so it needs `cert_file` and `key_file` (`dssp cert` makes them), \
             or `allow_plaintext = true`"
        ),
        _ => bail!("`cert_file` and `key_file` must be given together"),
    }
}

/// The files that [`issue`] wrote or used.
pub struct Issued {
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

/// Makes a server certificate for `hosts`, signed by the authority in `directory`, which is made if absent.
pub fn issue(directory: &Path, name: &dssp_schemas::Name, hosts: &[String]) -> Result<Issued> {
    let file = |name: &str| directory.join(name);
    let issued = Issued {
        ca_file: file("ca.pem"),
        cert_file: file(&format!("{name}.pem")),
        key_file: file(&format!("{name}.key")),
    };
    ensure!(name.as_str() != "ca", "the name `ca` is the authority's own; choose another");
    for path in [&issued.cert_file, &issued.key_file] {
        ensure!(!path.exists(), "{} exists; remove it, or choose another --name", path.display());
    }
    for host in hosts {
        let valid =
            tokio_rustls::rustls::pki_types::ServerName::try_from(host.trim_start_matches("*.")).is_ok();
        ensure!(valid, "{host:?} is not a host name or an IP address; leave out any port");
    }
    let mut server = CertificateParams::new(hosts)?;
    server.distinguished_name.push(DnType::CommonName, name.as_str());
    server.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    server.use_authority_key_identifier_extension = true;

    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "DSSP certificate authority");
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if !issued.ca_file.exists() {
        let key = KeyPair::generate()?;
        create_new(&file("ca.key"), key.serialize_pem())?;
        create_new(&issued.ca_file, authority.self_signed(&key)?.pem())?;
    }
    let issuer = Issuer::new(authority, KeyPair::from_pem(&read_secret(&file("ca.key"))?)?);
    let key = KeyPair::generate()?;
    let certificate = server.signed_by(&key, &issuer)?;
    create_new(&issued.key_file, key.serialize_pem())?;
    create_new(&issued.cert_file, certificate.pem())?;
    Ok(issued)
}
