//! TLS and Unix sockets.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::routing::get;
use fibrant::{FiberHandle, FiberRef, fork};
use fibrant_http::Server;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::support::{Client, Socket, Version, on_threads, raw, text};

fn tls(version: Version) -> (TlsAcceptor, TlsConnector) {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (certificate, key) = (identity.cert.der(), identity.signing_key.into());
    #[allow(deprecated, reason = "the other provider takes minutes to compile")]
    let provider = Arc::new(ring::default_provider());
    let server = ServerConfig::builder_with_provider(Arc::clone(&provider));
    let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut server = server.with_single_cert(vec![certificate.clone()], key).unwrap();
    server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];

    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let client =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let mut client = client.unwrap().with_root_certificates(roots).with_no_client_auth();
    client.alpn_protocols = vec![alpn(version).into()];
    (Arc::new(server).into(), Arc::new(client).into())
}

fn alpn(version: Version) -> &'static str {
    if version == Version::Http2 { "h2" } else { "http/1.1" }
}

#[test]
fn tls_has_its_handshake_in_the_fiber_of_its_connection() {
    static PROTOCOL: LazyLock<FiberRef<Vec<u8>>> = LazyLock::new(|| FiberRef::new(Vec::new()));
    on_threads(|version| async move {
        let (acceptor, connector) = tls(version);
        let handshake = move |socket| {
            let accept = acceptor.accept(socket);
            async {
                assert_eq!(FiberHandle::current().unwrap().name(), Some("connection"));
                let socket = accept.await?;
                PROTOCOL.set(socket.get_ref().1.alpn_protocol().unwrap().into());
                Ok(socket)
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let app = Router::new().route("/", get(async || PROTOCOL.get()));
        let server = fork(Server::with_handshake(listener, handshake, app).run());

        let _silent = TcpStream::connect(address).await.unwrap();
        let mut plain: Socket = Box::new(TcpStream::connect(address).await.unwrap());
        plain.write_all(&raw::get(Version::Http1, 1, "/")).await.unwrap();
        assert!(!raw::read_to_end(&mut plain).await.starts_with(b"HTTP"));

        let socket = TcpStream::connect(address).await.unwrap();
        let socket = connector.connect("localhost".try_into().unwrap(), socket).await.unwrap();
        let mut client = Client::over(Box::new(socket), version).await;
        assert_eq!(text(client.get("/").await).await, alpn(version));
        assert!(server.interrupt().await.unwrap_err().is_interrupted_only());
    });
}

#[cfg(unix)]
#[test]
fn a_unix_socket_can_be_served() {
    use tokio::net::{UnixListener, UnixStream};

    on_threads(|version| async move {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let app =
            Router::new().route("/", get(async || format!("{:?}", fibrant_http::peer_addr())));
        let server = fork(fibrant_http::serve(UnixListener::bind(&path).unwrap(), app));
        let socket = UnixStream::connect(&path).await.unwrap();
        let mut client = Client::over(Box::new(socket), version).await;
        assert_eq!(text(client.get("/").await).await, "None");
        assert!(server.interrupt().await.is_err());
        assert!(UnixStream::connect(&path).await.is_err());
    });
}
