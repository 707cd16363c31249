/** A program for a container's network: a DNS server on loopback, for which every name has the one address 127.0.0.1. */
const HEADER_BYTES = 12;
const TYPE_A = 1;
/** A pointer to the question's name, the type A, the class IN, a TTL of 0, and four bytes of address. */
const ANSWER = Buffer.from("c00c 0001 0001 00000000 0004 7f000001".replaceAll(" ", ""), "hex");

await Bun.udpSocket({
  hostname: "127.0.0.1",
  port: 53,
  socket: {
    data(socket, query, port, address) {
      const typeAt = query.indexOf(0, HEADER_BYTES) + 1;
      const answers = query.readUInt16BE(typeAt) === TYPE_A ? [ANSWER] : [];
      const reply = Buffer.concat([query.subarray(0, typeAt + 4), ...answers]);
      // A response with no error, to one question.
      reply.set([0x81, 0x80, 0, 1, 0, answers.length, 0, 0, 0, 0], 2);
      socket.send(reply, port, address);
    },
  },
});
console.log("ready");
