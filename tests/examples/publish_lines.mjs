// Sends each line of standard input, a JSON array of samples, so that a test decides what is sent when.
import { createInterface } from "node:readline";
import { Publisher } from "../../examples/node/publisher.js";

const publisher = new Publisher(process.argv[2], { stream: "node", channels: 2, settings: { raw: true } });
for await (const line of createInterface({ input: process.stdin })) await publisher.send(JSON.parse(line));
console.log(await publisher.end());
