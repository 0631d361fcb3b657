//! An HTTP proxy between the program and the server, which does to each request what a rule says.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::bucket::server::server;

pub struct Request {
    pub method: String,
    pub target: String,
    /// With their names in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

pub enum Fault {
    None,
    /// A status and an S3 error code, in place of the server's answer.
    Answer(u16, &'static str),
    /// The same, with the server's message.
    Explain(u16, &'static str, &'static str),
    /// A status and a text, as a web server in front of the bucket gives them.
    Page(u16, &'static str),
    /// The connection is closed before the server has the request.
    Cut,
    /// Nothing is answered until the program gives up.
    Hang,
    /// The server does its work, then this runs, and the answer is lost.
    LoseAnswer(Box<dyn FnOnce()>),
    /// Half of the answer's body arrives.
    Truncate,
    /// The same, but the answer does not claim to be longer.
    Shorten,
    /// A text in the answer gives way to another.
    Replace(&'static str, &'static str),
}

type Rule = Box<dyn FnMut(&mut Request) -> Fault + Send>;

pub struct Proxy {
    pub port: u16,
    rule: Arc<Mutex<Rule>>,
}

impl Proxy {
    pub fn start() -> Proxy {
        // The time that the server takes to start must not count against the program's timeouts.
        server();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let proxy = Proxy {
            port,
            rule: Arc::new(Mutex::new(Box::new(|_| Fault::None))),
        };
        let rule = Arc::downgrade(&proxy.rule);
        thread::spawn(move || {
            while let (Ok((mut client, _)), Some(rule)) = (listener.accept(), rule.upgrade()) {
                thread::spawn(move || relay(&mut client, &rule));
            }
        });
        proxy
    }

    /// Also listens for TLS, and returns that port and the count of its connections.
    pub fn listen_for_tls(&self, config: Arc<ServerConfig>) -> (u16, Arc<AtomicUsize>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let connections = Arc::new(AtomicUsize::new(0));
        let count = connections.clone();
        let rule = Arc::downgrade(&self.rule);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(rule)) = (listener.accept(), rule.upgrade()) {
                count.fetch_add(1, SeqCst);
                let session = ServerConnection::new(config.clone()).unwrap();
                thread::spawn(move || {
                    let mut client = StreamOwned::new(session, client);
                    relay(&mut client, &rule)?;
                    client.conn.send_close_notify();
                    client.flush()
                });
            }
        });
        (port, connections)
    }

    pub fn set(&self, rule: impl FnMut(&mut Request) -> Fault + Send + 'static) {
        *self.rule.lock() = Box::new(rule);
    }

    /// Denies access for these requests, which are then not tried again at once.
    pub fn refuse(&self, method: &'static str, part_of_target: &'static str) {
        self.set(move |request| {
            if request.is(method, part_of_target) {
                Fault::Answer(403, "AccessDenied")
            } else {
                Fault::None
            }
        });
    }

    /// From now on notes each request, as its method and its target.
    pub fn record(&self) -> Arc<Mutex<Vec<String>>> {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let noted = requests.clone();
        self.set(move |request| {
            noted
                .lock()
                .push(format!("{} {}", request.method, request.target));
            Fault::None
        });
        requests
    }

    pub fn heal(&self) {
        self.set(|_| Fault::None);
    }
}

impl Request {
    fn read(from: &mut impl BufRead) -> io::Result<Request> {
        let mut lines = from
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty());
        let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut words = first.split(' ').map(str::to_owned);
        let (method, target) = words
            .next()
            .zip(words.next())
            .ok_or(io::ErrorKind::InvalidData)?;
        let header = |line: String| {
            line.split_once(": ")
                .map(|(it, is)| (it.to_lowercase(), is.to_owned()))
        };
        let headers: Vec<_> = lines.filter_map(header).collect();
        let len = headers.iter().find(|(name, _)| name == "content-length");
        let mut body = vec![0; len.map_or(0, |(_, len)| len.parse().unwrap())];
        from.read_exact(&mut body)?;
        Ok(Request {
            method,
            target,
            headers,
            body,
        })
    }

    pub fn is(&self, method: &str, part_of_target: &str) -> bool {
        self.method == method && self.target.contains(part_of_target)
    }

    /// The head and the body of the server's answer.
    fn forward(&self) -> io::Result<(String, Vec<u8>)> {
        let mut stream = TcpStream::connect(("127.0.0.1", server().port))?;
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.target);
        head.extend(
            self.headers
                .iter()
                .map(|(name, value)| format!("{name}: {value}\r\n")),
        );
        // MinIO refuses a put before it has read the body, and then resets the connection.
        let _ =
            stream.write_all(&[head.as_bytes(), b"connection: close\r\n\r\n", &self.body].concat());
        let (mut stream, mut head, mut body) = (BufReader::new(stream), String::new(), Vec::new());
        while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head)? > 0 {}
        let _ = stream.read_to_end(&mut body);
        Ok((head, body))
    }
}

/// The head and the body of an error. As S3 does, it repeats what was signed.
fn refusal(request: &Request, status: u16, code: &str, message: &str) -> (String, Vec<u8>) {
    let details = format!(
        "<Region>eu-north-1</Region><Signed>{:?}</Signed>",
        request.headers
    );
    let body = format!("<Error><Code>{code}</Code><Message>{message}</Message>{details}</Error>");
    let length = format!("Content-Length: {}", body.len());
    let head = format!("HTTP/1.1 {status} No\r\nConnection: close\r\n{length}\r\n\r\n");
    (head, body.into())
}

fn relay(client: &mut (impl Read + Write), rule: &Mutex<Rule>) -> io::Result<()> {
    let mut request = Request::read(&mut BufReader::new(&mut *client))?;
    let fault = rule.lock()(&mut request);
    let (mut head, mut body) = match fault {
        Fault::Cut => return Ok(()),
        Fault::Hang => return client.read(&mut [0]).map(drop),
        Fault::Answer(status, code) => refusal(&request, status, code, ""),
        Fault::Explain(status, code, message) => refusal(&request, status, code, message),
        Fault::Page(status, text) => {
            let length = format!("Content-Length: {}", text.len());
            let head = format!("HTTP/1.1 {status} No\r\nConnection: close\r\n{length}\r\n\r\n");
            (head, text.into())
        }
        _ => request.forward()?,
    };
    let (whole, half) = (body.len(), body.len() / 2);
    match fault {
        Fault::LoseAnswer(then) => {
            then();
            return Ok(());
        }
        Fault::Truncate => body.truncate(half),
        Fault::Replace(old, new) => {
            body = String::from_utf8_lossy(&body).replace(old, new).into();
            let length = format!("Length: {}\r", body.len());
            head = head.replace(&format!("Length: {whole}\r"), &length);
        }
        Fault::Shorten => {
            body.truncate(half);
            head = head.replace(&format!("Length: {whole}\r"), &format!("Length: {half}\r"));
        }
        _ => {}
    }
    client.write_all(&[head.as_bytes(), &body].concat())
}
