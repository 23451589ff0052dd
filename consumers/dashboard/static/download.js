// Saves a file from the server. A plain link would replace the page with the error if the request failed.

import { byId, element, write } from "./dom.js";

export async function download(route, parameters) {
  const notice = byId("download-error");
  notice.hidden = true;
  try {
    const response = await fetch(`${route}?${new URLSearchParams(parameters)}`);
    if (!response.ok) throw new Error(await response.text());
    const link = element("a");
    link.href = URL.createObjectURL(await response.blob());
    link.download = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
    link.click();
    URL.revokeObjectURL(link.href);
  } catch (error) {
    write(notice, `The download failed. ${error.message}`);
    notice.hidden = false;
    notice.scrollIntoView({ block: "center" });
  }
}
