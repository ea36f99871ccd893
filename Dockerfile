# docker build -t eddy .                                  compiles the source
# docker build -t eddy --build-context release=FOLDER .   takes an unpacked release archive instead

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package eddy --bin eddy

# A build context named "release" replaces this stage, and then nothing is compiled.
FROM scratch AS release
COPY --from=build /source/target/release/eddy /bin/eddy
COPY --from=build /source/LICENSE-APACHE /source/LICENSE-MIT /share/doc/eddy/

# The Helm chart needs /bin/sh, and names the user and the group by these numbers.
FROM debian:bookworm-slim
RUN groupadd --gid 10001 eddy && useradd --uid 10001 --gid eddy eddy && install -d -o eddy -g eddy -m 700 /data
COPY --from=release /bin/eddy /usr/local/bin/eddy
COPY --from=release /share/doc/eddy/LICENSE-* /usr/local/share/doc/eddy/
USER 10001:10001
WORKDIR /data
EXPOSE 7440
ENTRYPOINT ["eddy"]
CMD ["broker", "--help"]
