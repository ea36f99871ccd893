//! Authorities and certificates that `openssl` has made, and its verdict on Eddy's.

use crate::output_of;
use crate::process::{Broker, Finished, run};

pub const EC_KEY: &str = "openssl ecparam -genkey -name prime256v1 -out";

/// Its name repeats an attribute, as those of directory services do.
pub const ROOT: &str = "openssl req -x509 -days 2000 -subj /DC=org/DC=example/CN=Root \
                        -addext keyUsage=keyCertSign,cRLSign";

/// Runs commands that must succeed, in a folder.
pub async fn sh(folder: &str, script: &str) -> String {
    output_of(&["sh", "-ec", &format!("cd \"$0\"; {script}"), folder]).await
}

struct Folder(tempfile::TempDir);

impl Folder {
    async fn after(script: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        sh(&folder.path(""), script).await;
        folder
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    async fn certificate(&self, arguments: &[&str]) -> Finished {
        run(&[&["certificate", "--dir", &self.path("")], arguments].concat()).await
    }

    /// The flags for a broker with the files `NAME.pem` and `NAME.key`.
    fn flags(&self, name: &str) -> [String; 3] {
        [("cert", format!("{name}.pem")), ("key", format!("{name}.key")), ("ca", "ca.pem".into())]
            .map(|(key, file)| format!("--set=tls.{key}={}", self.path(&file)))
    }

    async fn broker(&self, name: &str, more: &[&str]) -> Broker {
        Broker::start(&[&self.flags(name).each_ref().map(String::as_str), more].concat()).await
    }
}

/// A script that makes `NAME.key`, and `NAME.pem` with these extensions, signed by `ISSUER.pem`.
fn signed(name: &str, issuer: &str, extensions: &str) -> String {
    format!(
        "{EC_KEY} {name}.key; printf '{extensions}' >extensions; \
         openssl req -new -key {name}.key -subj /CN={name} | \
         openssl x509 -req -days 1000 -CA {issuer}.pem -CAkey {issuer}.key -extfile extensions -out {name}.pem"
    )
}

fn root(name: &str) -> String {
    format!("{EC_KEY} {name}.key; {ROOT} -key {name}.key -out {name}.pem")
}

#[tokio::test]
async fn certificates_and_revocation_lists_from_any_kind_of_authority_verify() {
    let own = |key: &str| format!("{key}; {ROOT} -key ca.key -out ca.pem; cp ca.pem root.pem");
    let usages = r"basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign";
    let intermediate = format!("{}; {}", root("root"), signed("ca", "root", usages));
    let cases = [
        ("ln -s ca.pem root.pem".into(), "made a new authority"),
        (own("openssl genrsa -traditional -out ca.key 2048"), ""),
        (own("openssl genpkey -algorithm RSA -out ca.key"), ""),
        (own("openssl ecparam -genkey -name secp384r1 -out ca.key"), ""),
        (own("openssl genpkey -algorithm ed25519 -out ca.key"), ""),
        (intermediate.clone(), ""),
        (
            format!("{intermediate}; cat root.pem ca.pem >both; mv both ca.pem"),
            "can join as a peer",
        ),
    ];
    for (script, words) in cases {
        let folder = Folder::after(&script).await;
        folder.certificate(&["*.peers.example"]).await.expect(0, words);
        let (name, path) = ("broker-_wildcard.peers.example", folder.path(""));
        let verify = format!("openssl verify -x509_strict -CAfile root.pem -untrusted {name}.pem");
        let checks = format!(
            "{verify} -purpose sslclient {name}.pem; \
             {verify} -purpose sslserver -verify_hostname b0.peers.example {name}.pem; \
             ! openssl x509 -in {name}.pem -checkend $((824 * 86400))"
        );
        sh(&path, &checks).await;
        let mut first = folder.broker(name, &[]).await;
        let _second = folder.broker(name, &["--peer", &first.address]).await;
        first.process.until_it_says("link up").await;

        folder.certificate(&["--revoke", "*.peers.example"]).await.expect(0, "added 1 certificate");
        sh(&path, &format!("{verify} -crl_check -CRLfile crl.pem {name}.pem 2>&1 | grep revoked"))
            .await;
    }
}

#[tokio::test]
async fn an_authority_that_cannot_sign_is_refused_with_the_cause() {
    let ca = root("ca");
    let under_root = |extensions| format!("{}; {}", root("root"), signed("ca", "root", extensions));
    let cases = [
        (format!("{ca}; {EC_KEY} ca.key"), "not the key of any certificate"),
        (
            format!("{ca}; openssl pkey -in ca.key -aes128 -passout pass:word -out k; mv k ca.key"),
            "no password",
        ),
        (
            format!("{ca}; openssl x509 -in ca.pem -outform DER -out c; mv c ca.pem"),
            "looks like DER",
        ),
        (under_root("basicConstraints=CA:FALSE"), "CA:TRUE"),
        (under_root(r"basicConstraints=CA:TRUE\nkeyUsage=cRLSign"), "keyCertSign"),
        (
            under_root(r"basicConstraints=CA:TRUE\nnameConstraints=permitted;DNS:b.example"),
            "name constraints",
        ),
    ];
    for (script, words) in cases {
        let folder = Folder::after(&script).await;
        let refused = folder.certificate(&["a.example"]).await;
        assert!(refused.code != Some(0) && refused.stderr.contains(words), "{refused:#?}");
        sh(&folder.path(""), "test ! -e broker-a.example.pem").await;
    }
}

#[tokio::test]
async fn an_unfit_certificate_is_explained_at_both_ends() {
    let names = "subjectAltName=IP:127.0.0.1";
    let script = [
        root("ca"),
        root("self"),
        signed("good", "ca", names),
        signed("server", "ca", &format!(r"{names}\nextendedKeyUsage=serverAuth")),
        signed("nameless", "ca", "basicConstraints=CA:FALSE"),
        r"printf '\357\273\277' | cat - good.key >k; mv k good.key".into(),
    ];
    let folder = Folder::after(&script.join("; ")).await;
    let good = folder.broker("good", &[]).await;
    let mut server_only = folder.broker("server", &["--peer", &good.address]).await;
    server_only.process.until_it_says("it is for another use").await;
    server_only
        .process
        .until_it_says("this end's certificate: a broker's needs the extended")
        .await;

    let status = ["status", "--ca", &folder.path("ca.pem")];
    good.run(&status).await.expect(0, "");
    let mut self_signed = folder.broker("self", &[]).await;
    self_signed.process.until_it_says("`eddy certificate` makes").await;
    self_signed.run(&status).await.expect(1, "as self-signed ones often are");
    folder
        .broker("nameless", &[])
        .await
        .run(&status)
        .await
        .expect(1, "no subject alternative name");
}
