// The live stream. It is read with fetch, because an EventSource cannot carry a token.

import { request } from "./api.js";

const SILENCE_MS = 6000; // the service speaks every second
const RETRY_MS = 1500;

/** Listen, and keep trying after each loss. Returns a function that stops it. */
export function listen({ onOpen, onMessage, onLoss }) {
  let attempt;
  let stopped = false;

  async function read() {
    const connection = (attempt = new AbortController());
    let watchdog;
    const heard = () => {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => connection.abort(), SILENCE_MS);
    };
    heard();
    try {
      const response = await request("GET", "stream", { signal: connection.signal });
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      onOpen();
      let rest = "";
      for (let chunk; !(chunk = await reader.read()).done;) {
        heard();
        const frames = (rest + chunk.value).split("\n\n");
        rest = frames.pop();
        for (const frame of frames) {
          const parts = /^event: ([^\n]*)\ndata: ([^\n]*)$/.exec(frame);
          if (parts) onMessage(parts[1], JSON.parse(parts[2]));
        }
      }
    } finally {
      clearTimeout(watchdog);
      connection.abort();
    }
  }

  (async () => {
    while (!stopped) {
      const error = await read().catch((error) => error);
      if (stopped) return;
      onLoss(error);
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
    }
  })();

  return () => {
    stopped = true;
    attempt.abort();
  };
}
