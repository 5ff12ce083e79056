//! Credentials that expire or are wrong. Every service that gives keys is played by the proxy.

use std::sync::{Arc, Mutex};

use super::cluster::Cluster;
use super::lab;
use super::proxy::Fate;
use super::s3::{S3, SECRET, nodes};
use crate::support::{Lab, Volume, each_node, wait_until};

const OPTIONS: &str = "deadline=30,patience=3";

/// The session token that the server accepts. It starts as `token-one`.
#[derive(Clone)]
struct Valid(Arc<Mutex<&'static str>>);

impl Valid {
    /// `issue` answers the requests that are for a key, given the valid token.
    fn new(s3: &S3, issue: fn(&str, &str) -> Option<Fate>) -> Valid {
        let valid = Valid(Arc::new(Mutex::new("token-one")));
        let theirs = valid.clone();
        s3.proxy.hook(move |head| {
            let token = *theirs.0.lock().unwrap();
            issue(head, token).unwrap_or_else(|| theirs.judge(head))
        });
        valid
    }

    fn judge(&self, head: &str) -> Fate {
        if head.contains(&format!("security-token: {}\r", self.0.lock().unwrap())) {
            Fate::Pass
        } else {
            Fate::Answer(400, "<Code>ExpiredToken</Code><Token-0>token-one</Token-0>")
        }
    }

    fn expire(&self) {
        *self.0.lock().unwrap() = "token-two";
    }
}

fn assert_no_secret(text: &str) {
    assert!([SECRET, "token-one", "token-two"].iter().all(|it| !text.contains(it)), "{text}");
}

fn unset_keys(lab: &Lab) {
    lab.set_env("AWS_ACCESS_KEY_ID", "");
    lab.set_env("AWS_SECRET_ACCESS_KEY", "");
}

#[test]
fn a_mount_whose_token_has_expired_says_so_and_takes_a_commands() {
    let lab = lab();
    let s3 = S3::new(&lab);
    let valid = Valid::new(&s3, |_, _| None);
    lab.set_env("AWS_SESSION_TOKEN", "token-one");
    lab.set_env("GFRFS_LOG", "debug");
    let volume = Volume::init(&lab, "", &nodes(1..=3)).and_mount(OPTIONS);
    lab.sh("mkdir ro; gfrfs mount -o ro vol ro");
    // The file is made at once, and its commit is the first request to be refused.
    s3.proxy.hook(move |head| {
        if head.starts_with("PUT") {
            valid.expire();
        }
        valid.judge(head)
    });
    volume.sh("echo accepted >mnt/file");
    let status = volume.wait_for("all refuse", |it| Volume::nodes_in(it, "offline").len() == 3);
    assert!(status["problems"][0].as_str().unwrap().contains("credentials (400 ExpiredToken)"));
    assert!(status["next"].as_str().unwrap().starts_with("gfrfs repair"), "{status}");
    let refused = lab.run("gfrfs umount mnt");
    refused.fails(1, &["stays mounted", "ExpiredToken", "renew the AWS_* variables"]);

    // A key for another server is not sent to this one.
    lab.set_env("AWS_SESSION_TOKEN", "token-two");
    lab.run("AWS_ENDPOINT_URL=http://127.0.0.1:1 gfrfs umount mnt").exits(1);
    volume.umount();
    wait_until("the reader has it", || lab.run("cat ro/file").stdout == "accepted\n");
    lab.sh("gfrfs umount ro");

    let stale = lab.run("AWS_SESSION_TOKEN=token-one gfrfs mount vol mnt");
    stale.fails(1, &["ExpiredToken", "Correct the credentials"]);
    assert_no_secret(&format!("{status}{refused}{}{}", stale.stderr, volume.log()));
}

#[test]
fn a_profile_that_is_renewed_in_time_fails_nothing() {
    let lab = lab();
    let s3 = S3::new(&lab);
    let valid = Valid::new(&s3, |_, _| None);
    unset_keys(&lab);
    lab.set_env("AWS_PROFILE", "pool");
    lab.sh(&format!(
        "printf '%s\n' [pool] aws_access_key_id=a aws_secret_access_key={SECRET} \
             aws_session_token=token-one >credentials"
    ));
    let volume = Volume::init(&lab, "", &nodes(1..=3)).and_mount(OPTIONS);
    lab.sh("sed -i s/token-one/token-two/ credentials");
    valid.expire();
    volume.sh("head -c 1M /dev/urandom >mnt/file; sync mnt/file");
    assert_eq!(each_node(&volume.status(), "failures"), [0; 3]);
    volume.umount();
    lab.run("AWS_PROFILE=other gfrfs mount vol mnt").fails(1, &["in the profile \"other\""]);
}

#[test]
fn a_reader_keeps_its_key_across_checkpoints_when_the_profile_is_gone() {
    let lab = lab();
    let _s3 = S3::new(&lab);
    let volume = Volume::init(&lab, "", &nodes(1..=2));
    lab.sh(&format!(
        "printf '%s\n' [default] aws_access_key_id=a aws_secret_access_key={SECRET} >credentials
         mkdir ro; AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY= gfrfs mount -o ro vol ro
         rm credentials"
    ));
    let volume = volume.and_mount(OPTIONS);
    volume.sh("echo news >mnt/file; sync mnt/file");
    wait_until("the reader has it", || lab.run("cat ro/file").stdout == "news\n");
}

/// The answers of the security token service, and of a container's agent.
fn issue(head: &str, token: &str) -> Option<Fate> {
    let body = if head.contains("Action=AssumeRoleWithWebIdentity") {
        format!(
            "<Response><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>a</AccessKeyId>\
             <SecretAccessKey>{SECRET}</SecretAccessKey><SessionToken>{token}</SessionToken>\
             <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials>\
             </AssumeRoleWithWebIdentityResult></Response>"
        )
    } else if head.starts_with("GET /agent ") {
        format!(
            r#"{{"AccessKeyId":"a","SecretAccessKey":"{SECRET}","Token":"{token}","Expiration":"2999-01-01T00:00:00Z"}}"#
        )
    } else {
        return None;
    };
    Some(Fate::Answer(200, body.leak()))
}

/// `variables` may name the proxy as `URL`.
fn outlive_a_revoked_key(init: &str, variables: &[(&str, &str)]) {
    let lab = lab();
    let s3 = S3::new(&lab);
    let valid = Valid::new(&s3, issue);
    unset_keys(&lab);
    lab.sh("printf proof >identity");
    for (name, value) in variables {
        lab.set_env(name, &value.replace("URL", &s3.proxy.url));
    }
    let volume = Volume::init(&lab, init, &nodes(1..=2)).and_mount("deadline=30");
    valid.expire();
    volume.sh("echo kept >mnt/file; sync mnt/file");
    volume.wait_healthy();
    assert_no_secret(&volume.log());
}

#[test]
fn a_web_identity_outlives_its_key() {
    let role = [
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "identity"),
        ("AWS_ROLE_ARN", "role"),
        ("AWS_ENDPOINT_URL_STS", "URL"),
    ];
    outlive_a_revoked_key("", &role);
}

#[test]
fn a_containers_role_outlives_its_key() {
    let role = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "URL/agent"),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "identity"),
    ];
    outlive_a_revoked_key("--instance-credentials", &role);
}

#[test]
fn a_node_that_lacks_only_credentials_is_not_to_be_replaced() {
    let lab = lab();
    let (_s3, cluster) = (S3::new(&lab), Cluster::new(&lab, 1, ""));
    let places = ["a", "b", "c", "d", &cluster.urls[0], "s3://pool/node"].map(String::from);
    let volume = Volume::init(&lab, "--token-file token", &places);
    unset_keys(&lab);
    for (change, words) in
        [("true", "needs credentials"), ("echo $RANDOM-is-not-the-token >token", "token")]
    {
        lab.sh(change);
        let status = volume.status();
        assert!(status["problems"][0].as_str().unwrap().contains(words), "{status}");
        assert!(status["next"].as_str().unwrap().starts_with("gfrfs repair"), "{status}");
    }
    let refused = lab.run("mv a away; gfrfs mount vol mnt");
    assert!(!refused.fails(1, &["Correct the credentials"]).stderr.contains("degraded"));
}
