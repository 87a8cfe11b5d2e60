// Two concentric rings, of radii 1 to 1.5 and 1.5 to 2, with curved second-order triangles.
// read_mesh("annulus.geo", size=0.1) meshes it finer. To write annulus.msh: gmsh -2 annulus.geo
DefineConstant[size = 0.35];
radii[] = {1, 1.5, 2};

Point(1) = {0, 0, 0};
For ring In {0:2}
  first = 10 * (ring + 1);
  For quarter In {0:3}
    angle = quarter * Pi / 2;
    Point(first + quarter) = {radii[ring] * Cos(angle), radii[ring] * Sin(angle), 0, size};
  EndFor
  For quarter In {0:3}
    Circle(first + quarter) = {first + quarter, 1, first + (quarter + 1) % 4};
  EndFor
  Curve Loop(ring + 1) = {first : first + 3};
EndFor
Plane Surface(1) = {2, 1};
Plane Surface(2) = {3, 2};

Physical Surface("inner_ring", 1) = {1};
Physical Surface("outer_ring", 2) = {2};
Physical Curve("inner", 3) = {10:13};
Physical Curve("outer", 4) = {30:33};

Mesh.ElementOrder = 2;
