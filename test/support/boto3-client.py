# Uses boto3 with its default settings on the endpoint that is given, and prints what it has found as JSON.
import io
import json
import os
import sys

import boto3
import urllib3

s3 = boto3.client("s3", endpoint_url=sys.argv[1])
web = urllib3.PoolManager(ca_certs=os.environ["AWS_CA_BUNDLE"], retries=False)
bucket = {"Bucket": "boto"}
name = {**bucket, "Key": "a b+c/é~"}
found = {}

s3.create_bucket(**bucket)
s3.put_bucket_versioning(**bucket, VersioningConfiguration={"Status": "Enabled"})
large, back = os.urandom(20 << 20), io.BytesIO()
s3.upload_fileobj(io.BytesIO(large), **name, ExtraArgs={"Tagging": "k=v"})
s3.download_fileobj(**name, Fileobj=back)
found["large"] = [back.getvalue() == large, s3.get_object_tagging(**name)["TagSet"]]


def presigned(operation, parameters, method, **request):
    url = s3.generate_presigned_url(operation, {**name, **parameters})
    found["isV2"] = found.get("isV2", True) and "AWSAccessKeyId=" in url
    return web.request(method, url, **request)


described = {"ContentType": "text/plain", "Metadata": {"by": "url"}}
put = presigned("put_object", described, "PUT", body=b"sent", headers={"Content-Type": "text/plain"})
presigned("delete_object", {}, "DELETE")
wanted = {"VersionId": put.headers["x-amz-version-id"], "ResponseContentDisposition": 'attachment; filename="a&b"'}
got = presigned("get_object", wanted, "GET")
found["url"] = [got.data.decode(), got.headers["x-amz-meta-by"], got.headers["Content-Disposition"]]

upload = {"UploadId": s3.create_multipart_upload(**name)["UploadId"]}
part = presigned("upload_part", {**upload, "PartNumber": 1}, "PUT", body=b"part")
s3.complete_multipart_upload(**name, **upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": part.headers["ETag"]}]})

form = s3.generate_presigned_post(**bucket, Key="up/${filename}", Conditions=[["content-length-range", 1, 5]])
found["form"] = [
    web.request("POST", form["url"], fields={**form["fields"], "file": ("f.txt", data)}).status
    for data in (b"small", b"too large")
]

pages = s3.get_paginator("list_object_versions").paginate(**bucket, PaginationConfig={"PageSize": 1})
found["versions"] = [[version["Key"], version["Size"]] for page in pages for version in page.get("Versions", [])]
boto3.resource("s3", endpoint_url=sys.argv[1]).Bucket("boto").object_versions.delete()
s3.delete_bucket(**bucket)
print(json.dumps(found))
