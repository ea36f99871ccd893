//! What `packaging/release` makes. It is given the binary that cargo built for these tests, or the
//! one that `EDDY_PACKAGED_BINARY` names.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use crate::process::{Finished, Process, run};
use crate::sandbox::{Sandbox, first_process};
use crate::{EDDY, developer_tool, output_of, tool};

fn release(arguments: &[&str]) -> Process {
    let settings = [
        "DEBFULLNAME=The Eddy tests",
        "DEBEMAIL=tests@example.org",
        // The usual compression takes most of a minute for a debug binary.
        "DPKG_DEB_COMPRESSOR_TYPE=gzip",
        "DPKG_DEB_COMPRESSOR_LEVEL=1",
    ];
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/release");
    developer_tool(&[&settings[..], &[script], arguments].concat())
}

/// Runs commands in a folder, and returns what they print.
async fn shell(folder: &str, script: &str) -> String {
    output_of(&["-C", folder, "sh", "-ec", script]).await
}

async fn expect_demo(folder: &str, binary: &str) {
    let printed = shell(folder, &format!("{binary} demo")).await;
    assert!(printed.contains("Every count is right."), "{printed}");
}

/// One test has them all, so that the release is built once.
#[tokio::test]
async fn the_archive_the_wheel_and_the_debian_package_install_and_run() {
    let temporary = tempfile::tempdir().unwrap();
    let folder = temporary.path().to_str().unwrap();
    let (binary, out) = (format!("{folder}/built"), format!("{folder}/the release"));
    let built = std::env::var("EDDY_PACKAGED_BINARY").unwrap_or(EDDY.into());
    output_of(&["strip", "-o", &binary, &built]).await;
    release(&["--binary", &binary, "--out", &out]).finish().await.expect(0, "");
    let checked = shell(&out, "sha256sum --check --strict SHA256SUMS").await;
    assert_eq!(checked.lines().count(), fs::read_dir(&out).unwrap().count() - 1);

    check_archive(folder).await;
    check_wheel(folder).await;
    check_debian_package(folder).await;
}

async fn check_archive(folder: &str) {
    shell(folder, "mkdir local; tar xf 'the release'/*.tar.gz -C local --strip-components=1").await;
    expect_demo(folder, "local/bin/eddy").await;

    let page = shell(folder, "man -M local/share/man eddy-broker").await;
    let words = page.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(words.contains("--pid-file <FILE> Write its process id"), "{page}");
    assert!(page.lines().any(|line| line.trim() == "eddy broker --name a --listen 127.0.0.1:7440"));
    let complete = ". local/share/bash-completion/completions/eddy; COMP_WORDS=(eddy dem); \
        COMP_CWORD=1; _eddy eddy dem eddy; echo ${COMPREPLY[@]}";
    assert_eq!(output_of(&["-C", folder, "bash", "-c", complete]).await, "demo demand\n");

    let licences = shell(folder, "cat local/share/doc/eddy/LICENSE-THIRD-PARTY").await;
    let names = |name: &str| licences.lines().any(|line| line.starts_with(&format!("{name} ")));
    assert!(names("tokio") && names("aws-lc-sys") && licences.contains("Tokio Contributors"));
    assert!(!names("criterion") && !names("pyo3"), "these are not linked in");
}

async fn check_wheel(folder: &str) {
    let wheel = shell(folder, "realpath 'the release'/*.whl").await;
    let prefix = format!("{folder}/python");
    let install = ["python3", "-m", "pip", "install", "--no-index", "--ignore-installed"];
    let installed = developer_tool(&[&install[..], &["--target", &prefix, wheel.trim()]].concat());
    installed.finish().await.expect(0, "");
    expect_demo(folder, "python/bin/eddy").await;
    shell(folder, "test -s python/eddy_cli-*.dist-info/licenses/LICENSE-THIRD-PARTY").await;
}

async fn check_debian_package(folder: &str) {
    shell(folder, "lintian --fail-on error,warning 'the release'/*.deb").await;
    let dpkg = async |action: &str| {
        let flags = "--force-script-chrootless --force-depends --log=/dev/null";
        shell(folder, &format!(r#"dpkg --root="$PWD/root" {flags} {action}"#)).await
    };
    shell(folder, "mkdir -p root/var/lib/dpkg").await;
    dpkg("--install 'the release'/*.deb").await;
    let root = format!("{folder}/root");
    expect_demo(folder, "root/usr/bin/eddy").await;
    assert!(!Path::new(&root).join("etc/systemd").exists(), "the service is enabled");
    check_service(&root).await;

    let edited = shell(&root, "cat etc/eddy/broker.toml").await;
    dpkg("--install 'the release'/*.deb").await;
    assert_eq!(shell(&root, "cat etc/eddy/broker.toml").await, edited);

    let data = shell(&root, "sha256sum var/lib/eddy/*").await;
    assert!(dpkg("--purge eddy").await.contains("data was kept"));
    assert_eq!(shell(&root, "sha256sum var/lib/eddy/*").await, data);
    shell(&root, "test ! -e usr/bin/eddy; test ! -e etc/eddy/broker.toml").await;
}

/// systemd cannot run here, so it only checks the unit, and the unit's commands run in a sandbox.
async fn check_service(root: &str) {
    let path = shell(root, r#"find "$PWD" -name eddy.service -type f"#).await;
    let unit = fs::read_to_string(path.trim()).unwrap();
    let value = |key: &str| {
        unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap()
    };
    let with_binary = r#"mount -t overlay none -o "lowerdir=$0/usr/bin:/usr/bin" /usr/bin
        exec systemd-analyze verify --man=no "$1""#;
    let verify = tool(&["unshare", "--mount", "sh", "-ec", with_binary, root, path.trim()]);
    let Finished { code, stderr, .. } = verify.finish().await;
    // It exits with 0 after some mistakes, such as an unknown key.
    assert!(code == Some(0) && !stderr.contains("eddy.service"), "{stderr}");
    output_of(&["systemd-analyze", "security", "--offline=true", "--threshold=20", path.trim()])
        .await;

    let account = shell(root, &format!("grep ^{}: etc/passwd", value("User"))).await;
    let [user, group] = [2, 3].map(|n| account.split(':').nth(n).unwrap().parse().unwrap());
    let state = format!("/var/lib/{}", value("StateDirectory"));
    fs::create_dir(format!("{root}{state}")).unwrap();
    chown(format!("{root}{state}"), Some(user), Some(group)).unwrap();
    let mut sandbox = Sandbox::new();
    sandbox.mount(&format!("{root}/usr/bin"), "/package/usr/bin", false);
    sandbox.mount(&format!("{root}/etc/eddy"), "/etc/eddy", false);
    sandbox.mount(&format!("{root}{state}"), &state, true);
    let start = format!("/package{}", value("ExecStart"));
    let start: Vec<_> =
        ["env", "-C", value("WorkingDirectory")].into_iter().chain(start.split(' ')).collect();
    let alone = ["unshare", "--net", "sh", "-ec", r#"ip link set lo up; exec "$@""#, "sh"];
    let mut service = sandbox.spawn(&alone, user, group, &start);
    service.until_it_says("broker started").await;
    assert_eq!(service.line().await, "listening on 127.0.0.1:7440");
    let id = first_process(&service);
    let client = ["nsenter", "--net", "--target", &id, EDDY, "pub", "n=1"];
    output_of(&client).await;

    let token = format!("{root}/ada.token");
    let entry = run(&["user", "ada", "--publish", "--token-file", &token]).await.stdout;
    let settings = format!("{root}/etc/eddy/broker.toml");
    fs::write(&settings, fs::read_to_string(&settings).unwrap() + &entry).unwrap();
    shell(root, &value("ExecReload").replace("$MAINPID", &id)).await;
    service.until_it_says("reloaded").await;
    tool(&client).finish().await.expect(1, "token");

    output_of(&["kill", &id]).await;
    service.finish().await.expect(0, "stopped");
    let written = fs::read_dir(format!("{root}{state}")).unwrap().next().unwrap().unwrap();
    assert_eq!(written.metadata().unwrap().uid(), user);
}

#[tokio::test]
async fn the_release_script_refuses_bad_arguments_and_overwrites_nothing() {
    let (folder, earlier) = crate::process::file("SHA256SUMS", "earlier");
    let (used, new) = (folder.path().to_str().unwrap(), format!("{earlier}.new"));
    for (arguments, words) in [
        (&["--binary", EDDY, "--out", used][..], "is not an empty folder"),
        (&["--binary", "/bin/true", "--out", &new], "is not an eddy binary"),
        (&["--binary"], "--binary needs a value"),
        (&["--fast"], "there is no option --fast"),
    ] {
        release(arguments).finish().await.expect(2, words);
    }
    assert_eq!(fs::read_to_string(earlier).unwrap(), "earlier");
}

/// A static C program stands in for the static `eddy`, which takes minutes to build.
#[tokio::test]
async fn a_static_binary_looks_names_up_without_loading_the_machines_plug_ins() {
    let program = r#"#include <netdb.h>
        int main(void) { struct addrinfo *found; return getaddrinfo("broker", 0, 0, &found) != 0; }"#;
    let (temporary, _) = crate::process::file("lookup.c", program);
    let folder = temporary.path().to_str().unwrap();
    let resolver = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/resolver.c");
    // With this nsswitch.conf, a lookup that obeys it stops at the missing plug-in.
    let prepare = r#"mkdir etc
        echo '127.0.0.2 broker' >etc/hosts
        echo 'hosts: absent [UNAVAIL=return] files' >etc/nsswitch.conf
        cc -static -o plain lookup.c
        cc -static -o built-in -Wall -Wextra -Werror lookup.c "$0""#;
    output_of(&["-C", folder, "sh", "-ec", prepare, resolver]).await;
    for (binary, code) in [("/plain", 1), ("/built-in", 0)] {
        tool(&["unshare", "--net", "chroot", folder, binary]).finish().await.expect(code, "");
    }
}
